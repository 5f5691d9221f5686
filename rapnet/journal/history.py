"""A run as one stream of entries, whether from its logs or straight from the simulator.

Each entry has a `moment`, which is its time by the eNodeB's clock. Other hosts' clocks are never
trusted. A UE's entry is dated by the latest stamp that it has received from the eNodeB, plus the
time that it has measured since. That is never later than the truth, and at most one trip earlier.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from msgspec import Struct, convert

from rapnet.journal.events import FACTS
from rapnet.journal.format import EVENTS, INPUT_EVENTS, LOG_FORMAT, Resumption
from rapnet.journal.reader import Line, Log, Run
from rapnet.protocol.config import NodeConfig
from rapnet.protocol.messages import Message

_DRIFT = 1e-3  # the most by which the speeds of two hosts' clocks are taken to differ


@dataclass(slots=True, eq=False)
class Source:
    """One process, from its start to its end."""

    config: NodeConfig
    log: Log | None = None
    stepped: float = -math.inf  # the moment of its state machine's latest input
    has_stepped: bool = False
    ended: bool = False
    format: int = LOG_FORMAT
    host: str = ""
    resumption: Resumption | None = None  # where its log takes up, if the first segments are gone

    def __post_init__(self) -> None:
        if self.log:
            header = self.log.header
            self.format, self.host, self.resumption = header.format, header.host, header.resumes

    def __str__(self) -> str:
        return self.log.path.name if self.log else self.config.name


class Entry(Struct, gc=False):
    source: Source
    event: str
    epoch: int
    round: int
    moment: float
    size: int | None  # of a message that is sent
    what: Any  # the message, or else the event's struct in `FACTS`, or None
    line: Line | None = None


class Observer:
    """It is shown each entry through a method `on_EVENT` or `on_entry`, if it has one."""

    def begin(self, source: Source) -> None:
        pass

    def end(self, source: Source) -> None:
        """The process has ended or died, or its log goes no further."""

    def finish(self) -> None:
        """The whole run has been shown."""


class History:
    def __init__(self, observers: Iterable[Observer]) -> None:
        self._observers = list(observers)
        self._for_any = self._methods("on_entry")
        self._handlers = {event: self._for_any + self._methods(f"on_{event}") for event in EVENTS}

    def _methods(self, name: str) -> list[Callable[[Entry], None]]:
        return [getattr(own, name) for own in self._observers if hasattr(own, name)]

    def begin(self, source: Source) -> Source:
        for observer in self._observers:
            observer.begin(source)
        return source

    def show(self, entry: Entry) -> None:
        source = entry.source
        if entry.event in INPUT_EVENTS:
            if not source.has_stepped:
                source.has_stepped = True
                for handler in self._handlers["start"] if source.resumption else ():
                    if handler not in self._for_any:  # to them, this is where the process begins
                        handler(entry)
            source.stepped = entry.moment
        for handler in self._handlers.get(entry.event, self._for_any):
            handler(entry)

    def show_line(self, source: Source, line: dict[str, Any]) -> None:
        """Take what a simulated node logs. All such nodes share one clock."""
        event, what = line["event"], line.get("msg")
        if event in INPUT_EVENTS:
            source.stepped = line["t"]
        if handlers := self._handlers[event]:
            if what is None and event in FACTS:
                what = convert(line, FACTS[event])
            entry = Entry(
                source, event, line["epoch"], line["round"], line["t"], line.get("bytes"), what
            )
            for handler in handlers:
                handler(entry)

    def end(self, source: Source) -> None:
        source.ended = True
        for observer in self._observers:
            observer.end(source)

    def finish(self) -> None:
        for observer in self._observers:
            observer.finish()

    def read(self, run: Run) -> None:
        """Show a whole logged run, a line at a time and in order of moments."""
        sources = [self.begin(Source(log.config, log)) for log in run.logs]
        origins = {log.config.id: log.origin for log in run.logs if log.role == "enodeb"}
        streams = (self._entries(source, origins) for source in sources)
        for entry in heapq.merge(*streams, key=attrgetter("moment")):
            self.show(entry)
        self.finish()

    def _entries(self, source: Source, origins: Mapping[str, float]) -> Iterator[Entry]:
        assert source.log is not None
        clock = _BorrowedClock(origins)
        is_exact = source.log.role == "enodeb" or source.log.header.driver == "simulator"
        origin = source.log.origin
        for line in source.log.lines():
            record = line.record
            event = record.event
            what: Any = None
            if event in ("send", "recv"):
                what = line.message()
            elif event in FACTS:
                what = line.read(FACTS[event])
            if is_exact:
                moment = origin + record.t
            else:
                moment = clock.moment(record.t, what if event == "recv" else None)
            yield Entry(source, event, record.epoch, record.round, moment, record.bytes, what, line)
        self.end(source)


class _BorrowedClock:
    """The eNodeB's time, as far as a process that hears from it can be sure of it."""

    def __init__(self, origins: Mapping[str, float]) -> None:
        self._origins = origins
        self._run = ""
        self._moment, self._t = -math.inf, 0.0

    def moment(self, t: float, received: Message | None) -> float:
        if t < self._t:  # a release that is dated back
            return self._moment - (self._t - t) * (1 + _DRIFT)
        self._moment += (t - self._t) * (1 - _DRIFT)
        self._t = t
        if received and received.stamp and not received.from_ue:
            origin = self._origins.get(received.run, -math.inf if self._origins else 0.0)
            is_new = received.run != self._run and origin > -math.inf
            if is_new or origin + received.stamp > self._moment:
                self._run, self._moment = received.run, origin + received.stamp
        return self._moment
