"""Readmitting a UE that keeps failing ever later, so that it cannot hold up a serving cell."""

import math
from typing import Any, ClassVar, NamedTuple

_MOST_DOUBLINGS = 5
_MEMORY = 4  # a failure is forgotten after this many of the longest delays


class Deferral(NamedTuple):
    failures: int
    seconds: float


class Backoff:
    KEPT: ClassVar[dict[str, Any]] = {
        "_failures": dict[str, tuple[int, float]],
        "_deferred": dict[str, float],
    }

    def __init__(self, first_delay: float) -> None:
        self._first_delay = first_delay
        self._failures: dict[str, tuple[int, float]] = {}  # how many, and the latest; oldest first
        self._deferred: dict[str, float] = {}  # until when

    def __contains__(self, name: str) -> bool:
        return name in self._deferred

    def count_failure(self, name: str, now: float, *, pardon_first: bool) -> None:
        if not self._first_delay:
            return
        self._forget_before(now - _MEMORY * self._first_delay * 2**_MOST_DOUBLINGS)
        failures = self._failures.pop(name, (0, now))[0] + 1
        self._failures[name] = failures, now
        if failures > 1 or not pardon_first:
            self._deferred[name] = now + self._delay(failures)

    def deferral(self, name: str, now: float) -> Deferral | None:
        if self._deferred.get(name, now) <= now:
            return None
        failures = self._failures[name][0]
        return Deferral(failures, self._delay(failures))

    def readmit(self, now: float) -> list[str]:
        """End the delays that are over, and name their UEs."""
        names = [name for name, until in self._deferred.items() if until <= now]
        for name in names:
            del self._deferred[name]
        return names

    @property
    def next_readmission(self) -> float:
        return min(self._deferred.values(), default=math.inf)

    def _delay(self, failures: int) -> float:
        return self._first_delay * 2.0 ** min(failures - 1, _MOST_DOUBLINGS)

    def _forget_before(self, time: float) -> None:
        while (oldest := next(iter(self._failures), None)) and self._failures[oldest][1] < time:
            del self._failures[oldest]
