"""A checked fault. Its fields are the keys that users write."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, structs

from rapnet.scenario.values import Count, Milliseconds, Ordinal, Probability

ENODEB = "enodeb"  # the name by which faults and logs refer to the eNodeB

FaultKind = Literal[
    "drop", "delay", "duplicate", "reorder", "corrupt", "partition", "crash", "restart"
]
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

    @property
    def kills(self) -> bool:
        return self.kind in ("crash", "restart")

    def __str__(self) -> str:
        """The fault as `--fault` takes it."""
        _, *given = (item for item in structs.asdict(self).items() if item[1] is not None)
        return ",".join([self.kind, *(f"{key}={_shortest(value)}" for key, value in given)])


def _shortest(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value
