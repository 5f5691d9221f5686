"""A run round by round, as the eNodeB saw it."""

from collections import Counter
from collections.abc import Iterable, Iterator

from msgspec import Struct, field

from rapnet.journal.reader import Line
from rapnet.outcome.tally import Hit, Retry
from rapnet.protocol.messages import Bid, Price


class Round(Struct):
    epoch: int = 0
    cycle: int = 0
    round: int = 0
    prices: list[float] = []
    bids: dict[str, list[float]] = {}
    clipped: int = 0
    reused: list[str] = []
    log_price: float = 0.0  # the rule's estimate once the bids were in
    seconds: float = 0.0
    retries: int = 0
    hits: Counter[str] = field(default_factory=Counter)


class _Closed(Struct):
    log_price: float
    reused: list[str]


def rounds(lines: Iterable[Line]) -> Iterator[Round]:
    current, began = Round(), 0.0
    for line in lines:
        record = line.record
        event = record.event
        if event == "fault" and (record.epoch, record.round) == (current.epoch, current.round):
            current.hits[line.read(Hit).kind] += 1
        elif line.log.role != "enodeb":
            continue
        elif event == "retry":
            current.retries += len(line.read(Retry).ues)
        elif event == "round":
            closed = line.read(_Closed)
            current.log_price, current.reused = closed.log_price, closed.reused
            current.seconds = record.t - began
            yield current
            current = Round()
        elif record.msg:
            message = line.message()
            if isinstance(message, Price) and message.attempt == 1:
                current = Round(message.epoch, message.cycle, message.round, message.prices)
                began = record.t
            elif (
                isinstance(message, Bid)
                and (message.cycle, message.round) == (current.cycle, current.round)
                and message.ue not in current.bids
            ):
                current.bids[message.ue] = message.bids
                current.clipped += message.clipped
