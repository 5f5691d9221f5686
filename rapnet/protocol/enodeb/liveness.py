"""The failure detector: which UEs have been silent for too long."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

from rapnet.protocol.enodeb.retransmission import (
    LONGEST_ROUND_TRIP,
    ROUND_TRIPS_OF_GRACE,
    WORK_PER_UE,
)
from rapnet.protocol.enodeb.roster import Process, Roster
from rapnet.protocol.messages import HEARTBEATS_MISSED, Message
from rapnet.scenario.settings import Settings

_SHORTEST_HEARTBEAT, _LONGEST_HEARTBEAT = 0.1, 1.0
_HEARTBEATS_PER_LIMIT = 5
_FEWEST_TRIES = 3  # an eNodeB that was itself suspended must not evict everyone on waking
_SUSPECT_AFTER, _TRIES_OF_A_SUSPECT = 0.25, 2
_WORK_OF_GRACE = 5 * WORK_PER_UE


class FailureDetector:
    KEPT: ClassVar[dict[str, Any]] = {"_owing": dict[str, tuple[float, int]]}

    def __init__(self, settings: Settings, roster: Roster) -> None:
        self._settings, self._roster = settings, roster
        self._owing: dict[str, tuple[float, int]] = {}  # since when, and for how many tries
        heartbeat = settings.evict_after / HEARTBEATS_MISSED
        if settings.adaptive_waits:
            shortest_wait = min(settings.evict_after, settings.join_timeout)
            heartbeat = min(shortest_wait / _HEARTBEATS_PER_LIMIT, _LONGEST_HEARTBEAT)
        self.heartbeat = max(heartbeat, _SHORTEST_HEARTBEAT)

    def allowance(self, round_trip: float) -> float:
        """What a slow link and a large cell add to `evict_after`."""
        link = ROUND_TRIPS_OF_GRACE * min(round_trip, LONGEST_ROUND_TRIP)
        return link * self._settings.adaptive_waits + _WORK_OF_GRACE * len(self._roster.members)

    def heartbeat_limit(self, round_trip: float) -> float:
        """For how long a process that is asked nothing may go unheard."""
        if not self._settings.adaptive_waits:
            return self.heartbeat * HEARTBEATS_MISSED
        shortest = _SHORTEST_HEARTBEAT * HEARTBEATS_MISSED
        return max(self._settings.evict_after, shortest) + self.allowance(round_trip)

    def unheard(self, now: float) -> list[str]:
        return [
            name
            for process in self._roster.processes.values()
            if process.heard < now - self.heartbeat_limit(process.round_trip)
            for name in process.names
        ]

    def discount(self, seconds: float, now: float) -> None:
        """The eNodeB was itself frozen for so long, which says nothing of the UEs."""
        if self._settings.adaptive_waits and seconds > self.heartbeat:
            for process in self._roster.processes.values():
                process.heard = min(process.heard + seconds, now)

    def forgive(self, name: str) -> None:
        self._owing.pop(name, None)

    def take_answer(
        self, answer: Message, names: Sequence[str], now: float, *, lossy: bool
    ) -> None:
        """`lossy` says that a deadline, if a UE missed one, was missed for a lost message."""
        process = self._roster.processes[answer.node]
        for name in names if self._owing else ():
            if self._owing.pop(name, None):
                process.unsteady |= lossy
        if self._settings.adaptive_waits:
            process.heard = now
            process.measure(now - answer.stamp, now)

    def count_timeout(self, missing: Iterable[str], asked: float, now: float) -> None:
        for name in missing:
            since, tries = self._owing.get(name, (asked, 0))
            if not tries and self._settings.adaptive_waits and not self._settings.round_timeout:
                # A long first wait is due to a slower UE, and must not use up this one's chances.
                own = self.allowance(self._roster.process_of(name).round_trip)
                since = max(since, now - own - _SUSPECT_AFTER)
            self._owing[name] = since, tries + 1

    def out_of_time(self, missing: Iterable[str], now: float) -> list[str]:
        def limit(name: str) -> float:
            return self._settings.evict_after + self.allowance(
                self._roster.process_of(name).round_trip
            )

        return [name for name in missing if self._has_owed(name, now, limit(name), _FEWEST_TRIES)]

    def suspects(self, missing: Iterable[str], now: float) -> list[Process]:
        """Processes that have most likely died, since their links have never lost a message."""
        suspects: dict[Process, None] = {}
        for name in missing:
            process = self._roster.process_of(name)
            link = ROUND_TRIPS_OF_GRACE * min(process.round_trip, LONGEST_ROUND_TRIP)
            limit = max(_SUSPECT_AFTER, link) + _WORK_OF_GRACE * len(process.names)
            is_unheard = not process.unsteady and now - process.heard >= limit
            if is_unheard and self._has_owed(name, now, limit, _TRIES_OF_A_SUSPECT):
                suspects[process] = None
        return list(suspects)

    def _has_owed(self, name: str, now: float, seconds: float, fewest_tries: int) -> bool:
        since, tries = self._owing[name]
        return now - since >= seconds and tries >= fewest_tries
