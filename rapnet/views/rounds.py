"""A run exchange by exchange, as the eNodeB saw it."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Literal

from msgspec import Struct, field

from rapnet.journal.events import AboutUe, Closed, Hit, Retry
from rapnet.journal.reader import Line
from rapnet.protocol.messages import Bid, Flag, Message, Price, Stop

Exchange = Literal["flag", "price", "stop"]

_HIT_TYPES = {"flag": ("flag", "ready"), "stop": ("stop", "ack")}


class Round(Struct):
    """A round of bids, or else the flag before the first or the STOP after the last."""

    epoch: int = 0
    cycle: int = 0
    round: int = 0
    prices: list[float] = []
    bids: dict[str, list[float]] = {}
    clipped: int = 0
    reused: list[str] = []
    log_price: float | None = None  # the rule's estimate once the bids were in
    seconds: float = 0.0
    retries: int = 0
    hits: Counter[str] = field(default_factory=Counter)
    exchange: Exchange = "price"
    evicted: list[str] = []
    abandoned: bool = False  # the bidding began again, or the run ended, before it was over

    @property
    def is_troubled(self) -> bool:
        return bool(self.retries or self.reused or self.evicted or self.abandoned)


def rounds(lines: Iterable[Line]) -> Iterator[Round]:
    """The rounds of bids, and any other exchange that was abandoned."""
    return (own for own in exchanges(lines) if own.exchange == "price" or own.abandoned)


def exchanges(lines: Iterable[Line]) -> Iterator[Round]:
    current: Round | None = None
    began = 0.0
    for line in lines:
        record = line.record
        event = record.event
        if event == "fault" and current:
            _count_hit(current, line.read(Hit))
        if line.log.role != "enodeb":
            continue
        message = line.message() if record.msg else None
        opened = _opened_by(message, current) if message and event == "send" else None
        if current and event != "start":
            current.seconds = record.t - began
            _take(current, line, message)
        if current and (opened or event in ("round", "allocated", "case", "start")):
            current.abandoned = event in ("case", "start")
            yield current
            current = None
        if opened:
            current, began = opened, record.t
    if current:
        current.abandoned = True
        yield current


def _opened_by(request: Message, current: Round | None) -> Round | None:
    if not isinstance(request, Flag | Price | Stop) or request.attempt > 1:
        return None
    opened = Round(request.epoch, request.cycle, request.round)
    if isinstance(request, Price):
        opened.prices = request.prices
    else:
        opened.exchange = "flag" if isinstance(request, Flag) else "stop"
    goes_on = current and current.exchange == opened.exchange == "stop"  # each UE gets its own
    return None if goes_on else opened


def _count_hit(current: Round, hit: Hit) -> None:
    is_its_type = hit.type in _HIT_TYPES.get(current.exchange, ("price", "bid"))
    if is_its_type and (hit.epoch, hit.round) == (current.epoch, current.round):
        current.hits[hit.kind] += 1


def _take(current: Round, line: Line, message: Message | None) -> None:
    event = line.record.event
    if event == "retry":
        current.retries += len(line.read(Retry).ues)
    elif event == "evicted":
        current.evicted.append(line.read(AboutUe).ue)
    elif event == "round":
        closed = line.read(Closed)
        current.log_price, current.reused = closed.log_price, closed.reused
    elif (
        isinstance(message, Bid)
        and (message.cycle, message.round) == (current.cycle, current.round)
        and current.exchange == "price"
        and message.ue not in current.bids
    ):
        current.bids[message.ue] = message.bids
        current.clipped += message.clipped
