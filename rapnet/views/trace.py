"""All nodes' logs as one story, in causal order."""

import heapq
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from msgspec import structs

from rapnet.errors import name_some, printable
from rapnet.journal.file import EmptyLogError, LogFile
from rapnet.journal.folder import log_files
from rapnet.journal.reader import Line, Log, Run, gather
from rapnet.protocol.messages import Message
from rapnet.scenario.fault import ENODEB

_FOLLOW_EVERY = 0.25
_HEADER_FIELDS = set(Message.__struct_fields__)


def merged(logs: Iterable[Log], *, resume: bool = False) -> Iterator[Line]:
    """Ordered by Lamport clock, so a cause precedes its effect even if hosts' clocks disagree."""
    streams = (log.lines(resume=resume) for log in logs)
    lines = heapq.merge(*streams, key=lambda line: line.record.clock)
    return (single for line in lines for single in line.singles())


def follow(run: Run) -> Iterator[Line]:
    """Lines as they are written, until the eNodeB has finished and the logs are quiet."""
    logs = list(run.logs)
    known = {file.path.name.removesuffix(".gz") for log in logs for file in log.files}
    ended = False
    while True:
        for path in log_files(run.path) if run.path.is_dir() else ():
            if (name := path.name.removesuffix(".gz")) not in known:
                with suppress(EmptyLogError):
                    gather([LogFile(path)], logs)
                    known.add(name)
        leaders = {ENODEB} & {log.header.node for log in logs}
        closed = [(log, len(log.files) - 1) for log in logs]
        quiet = True
        for line in merged(logs, resume=True):
            quiet = False
            ended |= line.record.event == "finished" and (
                not leaders or line.record.node in leaders
            )
            yield line
        for log, count in closed:  # which are read by now, and which their node may delete
            del log.files[:count]
        if ended and quiet:
            return
        time.sleep(_FOLLOW_EVERY)


class Filter(NamedTuple):
    ues: Collection[str] = ()
    rounds: Collection[int] | None = None
    epoch: int | None = None
    types: Collection[str] = ()  # of messages, or of other events

    def admits_round(self, epoch: int, round_: int) -> bool:
        return self.epoch in (None, epoch) and (self.rounds is None or round_ in self.rounds)

    def admits(self, line: Line) -> bool:
        record = line.record
        if not self.admits_round(record.epoch, record.round):
            return False
        if not (self.ues or self.types):
            return True
        if record.msg:
            message = line.message()
            kind, about = message.kind, [message.ue] if message.ue else []
        else:
            details = line.details()
            kind = details.get("type", "")
            about = [details["ue"]] if "ue" in details else details.get("ues", [])
        if self.types and kind not in self.types and record.event not in self.types:
            return False
        if not self.ues:
            return True
        if about and isinstance(about, list):
            return any(name in self.ues for name in about)
        # What names nobody concerns all of a node's UEs, and at the eNodeB everyone.
        return line.log.role != "ue" or any(name in line.log.ue_names for name in self.ues)


def beginning(run: Run) -> float:
    """The wall time from which a trace counts its seconds. Virtual time starts at 0."""
    return min(0.0 if log.header.driver == "simulator" else log.header.wall for log in run.logs)


def describe(line: Line, origin: float) -> str:
    record = line.record
    if record.msg:
        message = line.message()
        sent = record.event == "send"
        peer = f" {'from' if message.from_ue else 'to'} {message.ue or 'all'}"
        if line.log.role == "ue":
            peer = "" if message.ue in ("", record.node) else f" for {message.ue}"
        again = f" (attempt {message.attempt})" if message.attempt > 1 else ""
        what = f"{'->' if sent else '<-'} {message.kind}{peer}{again}"
        fields = {k: v for k, v in structs.asdict(message).items() if k not in _HEADER_FIELDS}
    else:
        fields = line.details()
        what = f"{'!!' if record.event in ALARMING else '  '} {record.event}"
        if record.event == "fault":
            what = f"!! {fields.get('kind')} hit {fields.get('type')} of {fields.get('ue')}"
            fields = {key: fields.get(key) for key in ("attempt", "fault")}
    shown = " ".join(f"{k}={brief(v)}" for k, v in fields.items() if _tells(v))
    place = f"{record.clock:>6} {record.wall - origin:9.4f} {record.epoch:>5} {record.round:>5}"
    return printable(f"{place}  {record.node:<10} {what}  {shown}".rstrip().replace("\n", " "))


HEADING = " clock   seconds epoch round  node          event"
ALARMING = ("fault", "retry", "suspected", "deferred", "evicted", "reject", "refused", "error")


def _tells(value: Any) -> bool:
    return bool(value) or isinstance(value, float)


def brief(value: Any, digits: int = 6) -> str:
    """A JSON value in a few words."""
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    if isinstance(value, dict):
        if "rate" in value and "name" in value:
            return f"{value['name']}: {brief(value['rate'], digits)}"
        items = [f"{key}: {brief(item, digits)}" for key, item in value.items()]
        return "{" + name_some(items, 4) + "}"
    if isinstance(value, list):
        if len(value) > 4:
            return f"[{brief(value[0], digits)} .. {brief(value[-1], digits)}; {len(value):,}]"
        return "[" + ", ".join(brief(item, digits) for item in value) + "]"
    return str(getattr(value, "rule", value))  # of a flag's settings, the rule says most
