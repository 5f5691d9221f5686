"""The own fields of the events that are judged, added up or explained."""

from msgspec import Struct

from rapnet.model.cell import Case
from rapnet.model.utility import NonNegative
from rapnet.protocol.machine import Update
from rapnet.protocol.messages import Amount
from rapnet.scenario.values import Efficiency, Weight


class Allocated(Struct):
    run: str
    cycle: int
    time: NonNegative
    capacity: NonNegative
    case: Case
    rule: str
    rounds: int
    seconds: float
    log_price: float | None
    stop_reason: str
    rates: dict[str, Amount]  # shares of the capacity, as are the targets
    targets: dict[str, Amount]
    lost: list[str]
    late: float | None = None
    provisional: bool = False
    movement: float | None = None


class Flagged(Struct):
    capacity: NonNegative
    ues: int


class AppResult(Struct, gc=False):
    name: str
    rate: Amount
    utility: float


class Split(Struct, gc=False):
    ue: str
    run: str
    cycle: int
    time: float
    rate: Amount
    apps: list[AppResult]
    share: Amount | None = None
    efficiency: Efficiency = 1.0
    weights: tuple[Weight, ...] | None = None  # of a live UE's applications

    @property
    def granted(self) -> float:
        return self.rate if self.share is None else self.share


class AboutUe(Struct, gc=False):
    ue: str
    reason: str = ""


class Evicted(AboutUe):
    dishonest: bool = False
    unleased: bool = False  # it held a rate, and no lease will take that from it


class Deferred(Struct):
    ue: str
    failures: int
    seconds: float


class Found(Struct):
    run: str


class Closed(Struct):
    log_price: float
    reused: list[str]


class Hit(Struct):
    kind: str
    fault: str
    type: str
    ue: str
    epoch: int
    round: int
    attempt: int
    sent: int  # the message's clock


class Retry(Struct):
    ues: list[str]


class Reject(Struct):
    reason: str
    count: int


class Finished(Struct):
    status: str
    reason: str


class Error(Struct):
    reason: str


FACTS: dict[str, type[Struct]] = {
    "update": Update,
    "found": Found,
    "joined": AboutUe,
    "left": AboutUe,
    "refused": AboutUe,
    "deferred": Deferred,
    "suspected": AboutUe,
    "evicted": Evicted,
    "case": Flagged,
    "round": Closed,
    "retry": Retry,
    "split": Split,
    "release": AboutUe,
    "allocated": Allocated,
    "finished": Finished,
    "fault": Hit,
    "reject": Reject,
    "error": Error,
}
