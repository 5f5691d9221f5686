"""Across logs: whatever a node received, its sender sent."""

from collections import deque
from typing import Any

from msgspec import json

from rapnet.checks.base import Checker, Findings
from rapnet.journal.compare import first_difference
from rapnet.journal.history import Entry, Source
from rapnet.protocol.messages import LARGEST_COUNTER

RECEIPTS_SENT = "every receipt has a send"

_SENDS_KEPT = 2_000  # for each node, so that memory does not grow with the run
_SENDS_KEPT_PER_UE = 4


class _Outbox:
    """A node's latest sends, by their clocks."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.sends: dict[int, bytes | int] = {}  # the text, or its hash once it has been received
        self.clocks: deque[int] = deque()
        self.room = _SENDS_KEPT + _SENDS_KEPT_PER_UE * len(source.config.scenario.ues)
        self.forgotten = self.latest = 0
        self.is_complete = False
        self.early: list[Entry] = []  # receipts of what the log has yet to reach


class Receipts(Checker):
    def __init__(self, findings: Findings, tolerance: float) -> None:
        super().__init__(findings)
        self.received = self.checked = 0
        self._tolerance = tolerance
        self._by_id: dict[str, _Outbox] = {}
        self._by_source: dict[Source, _Outbox] = {}

    def begin(self, source: Source) -> None:
        if source.config.role != "broker":  # which only passes messages on
            self._by_source[source] = self._by_id[source.config.id] = _Outbox(source)

    def on_case(self, entry: Entry) -> None:
        if outbox := self._by_source.get(entry.source):
            outbox.room = max(outbox.room, _SENDS_KEPT + _SENDS_KEPT_PER_UE * entry.what.ues)

    def on_send(self, entry: Entry) -> None:
        outbox, clock = self._by_source.get(entry.source), entry.what.clock
        if outbox is None:
            return
        assert entry.line is not None
        outbox.sends[clock], outbox.latest = bytes(entry.line.record.msg), clock
        outbox.clocks.append(clock)
        if len(outbox.clocks) > outbox.room:
            outbox.forgotten = outbox.clocks.popleft()
            outbox.sends.pop(outbox.forgotten, None)
        if outbox.early:
            self._check_early(outbox)

    def on_finished(self, entry: Entry) -> None:
        if outbox := self._by_source.get(entry.source):
            outbox.is_complete = True

    def end(self, source: Source) -> None:
        if outbox := self._by_source.get(source):
            self._check_early(outbox)

    def on_recv(self, entry: Entry) -> None:
        message = entry.what
        if not 0 < message.clock < LARGEST_COUNTER:  # the bus's own, or from a saturated clock
            return
        self.received += 1
        if outbox := self._by_id.get(message.node if message.from_ue else message.run):
            self._check(outbox, entry)

    def _check_early(self, outbox: _Outbox) -> None:
        early, outbox.early = outbox.early, []
        for entry in early:
            self._check(outbox, entry)

    def _check(self, outbox: _Outbox, entry: Entry) -> None:
        assert entry.line is not None
        clock = entry.what.clock
        if clock > outbox.latest and not outbox.is_complete:
            if not outbox.source.ended and len(outbox.early) < outbox.room:
                outbox.early.append(entry)
            return  # or else it is from the tail that a killed node loses
        if clock <= outbox.forgotten:
            return
        self.checked += 1
        sent, text = outbox.sends.get(clock), bytes(entry.line.record.msg)
        if sent in (text, hash(text)) or not (problem := self._difference(sent, text)):
            if entry.what.from_ue:
                outbox.sends[clock] = hash(text)
            return
        receipt = f"{entry.what.kind} at line {entry.line.number} of {entry.source}"
        self.flag(RECEIPTS_SENT, f"the {receipt} {problem} {outbox.source}", entry)

    def _difference(self, sent: bytes | int | None, text: bytes) -> str | None:
        if sent is None:
            return "is not in"
        if isinstance(sent, int):
            return "differs from another receipt of the same send by"
        theirs, ours = json.decode(sent), json.decode(text)
        if not (theirs.get("ue") or theirs.get("node")):  # a fault copies a broadcast for each UE
            ours |= {"ue": "", "node": ""}
        found = first_difference(_shared(ours, theirs), _shared(theirs, ours), self._tolerance, "")
        return found and f"has {found[0][1:]} = {found[1]!r}, and {found[2]!r} in"


def _shared(one: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    """Without the keys that only one release knows."""
    return {
        key: _shared(value, other[key]) if key == "settings" else value
        for key, value in one.items()
        if key in other
    }
