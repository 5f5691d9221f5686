"""How long the eNodeB waits for answers before it asks again."""

import math
from typing import Any, ClassVar

from rapnet.scenario.settings import Settings

WORK_PER_UE = 1e-4  # a generous guess at the time that one message takes to handle
LONGEST_ROUND_TRIP = 10.0  # a longer one is taken for a frozen process, not for a slow link
ROUND_TRIPS_OF_GRACE = 3  # that a UE's silence may last beyond `evict_after`

_BEFORE_ANY_SAMPLE = 0.1
_CLEAN_FLOOR = 0.05  # on a link that has lost nothing, a late answer is a busy host
_LOSSY_FLOOR = 0.01
_TRIES_BEFORE_EVICTION = 40


class RetransmissionTimer:
    KEPT: ClassVar[dict[str, Any]] = {"has_seen_loss": bool, "_round_trip": float | None}

    def __init__(self, settings: Settings) -> None:
        self.has_seen_loss = False
        self._settings = settings
        self._round_trip: float | None = None
        self._longest = max(settings.evict_after, LONGEST_ROUND_TRIP * settings.adaptive_waits)

    def measure(self, round_trip: float) -> None:
        """The slowest UE sets the pace of a round, so the estimate follows peaks."""
        if self._round_trip is None or round_trip > self._round_trip:
            self._round_trip = min(max(round_trip, 0.0), self._longest)

    def relax(self) -> None:
        """Called once an exchange, so that one slow answer is soon forgotten."""
        if self._round_trip:
            self._round_trip *= 0.8

    def timeout(self, attempt: int, ues: int, of_missing: float = math.inf) -> float:
        """`of_missing` is the round trip of those who are asked again, if it is known."""
        settings = self._settings
        if settings.round_timeout is not None:
            return settings.round_timeout
        wait, patience = _BEFORE_ANY_SAMPLE, settings.evict_after
        if self._round_trip is not None:
            trip = min(self._round_trip, of_missing)
            wait = max(_LOSSY_FLOOR if self.has_seen_loss else _CLEAN_FLOOR, 2 * trip)
            patience += ROUND_TRIPS_OF_GRACE * trip * settings.adaptive_waits
        if attempt > 1:  # back off, but leave a UE on a very bad link enough chances
            spacing = patience / _TRIES_BEFORE_EVICTION
            wait = min(wait * 1.3 ** min(attempt - 2, 30), max(spacing, _LOSSY_FLOOR))
        return wait + WORK_PER_UE * ues
