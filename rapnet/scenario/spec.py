"""A checked scenario. The fields of these structs are the keys that users write."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, structs

from rapnet import limits
from rapnet.model.cell import UE, Untargeted
from rapnet.model.utility import NonNegative, Positive

ENODEB = "enodeb"  # the name by which faults and logs refer to the eNodeB

Keyword = Annotated[str, Meta(extra={"keyword": True})]  # letter case does not matter
Weight = Annotated[float, Meta(ge=0, le=limits.LARGEST, extra={"percent": True})]
Probability = Annotated[float, Meta(ge=0, le=1, extra={"percent": True})]
Seconds = Annotated[float, Meta(ge=1e-3, le=1e6)]
Milliseconds = Annotated[float, Meta(ge=0, le=1e9)]
Ordinal = Annotated[int, Meta(ge=1, le=10**9)]
Count = Annotated[int, Meta(ge=0, le=10**9)]

FaultKind = Literal[
    "drop", "delay", "duplicate", "reorder", "corrupt", "partition", "crash", "restart"
]
MessageType = Literal[
    "hello", "call", "join", "leave", "refuse", "flag", "ready",
    "price", "bid", "stop", "ack", "quit", "bye",
]  # fmt: skip


class Settings(Struct, frozen=True):
    """The `[protocol]` table."""

    rule: Keyword = "paper"
    initial_bid: Positive = 10.0
    delta: Positive = 1e-3
    l1: Positive = 5.0
    l2: Positive = 10.0
    decay: bool = True
    untargeted: Untargeted = "starve"
    max_rounds: Ordinal = 1000
    on_missing: Literal["retry", "stale"] = "retry"
    rungs: Annotated[int, Meta(ge=8, le=limits.RUNGS)] = 32
    tolerance: Positive = 1e-7
    round_timeout: Seconds | None = None
    evict_after: Seconds = 5.0
    join_timeout: Seconds = 30.0
    options: dict[str, Annotated[float, Meta(ge=-limits.LARGEST, le=limits.LARGEST)]] = {}


class Event(Struct, frozen=True, omit_defaults=True):
    time: NonNegative
    ue: str | None = None
    app_weights: tuple[Weight, ...] | None = None
    capacity: Positive | None = None
    join: str | None = None
    leave: str | None = None

    @property
    def subject(self) -> str | None:
        """The UE whose event this is. A change of capacity is the eNodeB's."""
        return self.ue or self.join or self.leave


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


class Scenario(Struct, frozen=True):
    """A cell, the protocol's settings, and what happens to both. `rapnet.load` makes one."""

    capacity: float
    ues: tuple[UE, ...]
    protocol: Settings = Settings()
    events: tuple[Event, ...] = ()
    faults: tuple[Fault, ...] = ()
    seed: int = 0
    notices: tuple[str, ...] = ()  # what the reader assumed or adjusted

    @property
    def names(self) -> list[str]:
        return [ue.name for ue in self.ues]
