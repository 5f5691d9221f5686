"""A checked fault. Its fields are the keys that users write."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, structs

from rapnet.scenario.values import Count, Milliseconds, Ordinal, Probability

ENODEB = "enodeb"  # the name by which faults and logs refer to the eNodeB

COUNTERS = ("epoch", "round", "attempt")
OPEN_END = 10**9  # of a range such as round=3-
UPLINK = ("hello", "join", "leave", "ready", "bid", "ack", "quit")

FaultKind = Literal[
    "drop", "delay", "duplicate", "reorder", "corrupt", "partition",
    "crash", "restart", "pause", "quit",
]  # fmt: skip
MessageType = Literal[
    "hello", "call", "join", "leave", "refuse", "flag", "ready",
    "price", "bid", "stop", "ack", "quit", "bye",
]  # fmt: skip


class Fault(Struct, frozen=True, omit_defaults=True):
    kind: FaultKind
    message: MessageType | None = None
    ue: str | None = None
    epoch: Ordinal | None = None
    round: Count | None = None
    attempt: Ordinal | None = None
    p: Probability | None = None
    burst: Annotated[int, Meta(ge=1, le=1000)] | None = None
    ms: Milliseconds | None = None
    jitter: Milliseconds | None = None
    direction: Literal["up", "down"] | None = None
    last_epoch: Ordinal | None = None  # the ends of ranges, which users write as round=2-4
    last_round: Count | None = None
    last_attempt: Ordinal | None = None

    @property
    def kills(self) -> bool:
        return self.kind in ("crash", "restart")

    @property
    def strikes_node(self) -> bool:
        """Whether it acts on a process, and not on messages."""
        return self.kills or self.kind in ("pause", "quit")

    def span(self, key: str) -> range | None:
        """The values of one of the `COUNTERS` at which the fault aims."""
        first, last = getattr(self, key), getattr(self, f"last_{key}")
        return None if first is None else range(first, (first if last is None else last) + 1)

    def __str__(self) -> str:
        """The fault as `--fault` takes it."""
        given = {k: _shortest(v) for k, v in structs.asdict(self).items() if v is not None}
        for key in COUNTERS:
            if (last := given.pop(f"last_{key}", None)) is not None:
                given[key] = f"{given[key]}-{'' if last == OPEN_END else last}"
        del given["kind"]
        return ",".join([self.kind, *(f"{key}={value}" for key, value in given.items())])


def _shortest(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value
