"""The protocol's settings. Their fields are the keys that users write."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from rapnet import limits
from rapnet.model.cell import Untargeted
from rapnet.model.utility import NonNegative, Positive
from rapnet.scenario.values import Keyword, Ordinal, Seconds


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
    readmit_after: Annotated[float, Meta(ge=0, le=1e6)] = 1.0
    on_change: Literal["finish", "restart"] = "finish"
    leases: bool = True
    releases: bool = True
    lower_first: bool = True
    vet_bids: bool = True
    adaptive_waits: bool = True
    rate_tolerance: NonNegative = 1e-5
    batches: bool = True
