"""How long the eNodeB waits for answers before it asks again, and before it gives up on a UE."""

from collections.abc import Iterable

from rapnet.scenario.settings import Settings

_BEFORE_ANY_SAMPLE = 0.1
_CLEAN_FLOOR = 0.05  # on a link that has lost nothing, a late answer is a busy host
_LOSSY_FLOOR = 0.01
_WORK_PER_UE = 1e-4  # a generous guess at the time that one message takes to handle
_TRIES_BEFORE_EVICTION = 40
_FEWEST_TRIES = 3  # an eNodeB that was itself suspended must not evict everyone on waking


class Patience:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._round_trip: float | None = None
        self._floor = _CLEAN_FLOOR
        self._owing: dict[str, tuple[float, int]] = {}  # since when, and for how many tries

    def measure(self, round_trip: float) -> None:
        """The slowest UE sets the pace of a round, so the estimate follows peaks."""
        if self._round_trip is None or round_trip > self._round_trip:
            self._round_trip = min(max(round_trip, 0.0), self._settings.evict_after)

    def relax(self) -> None:
        """Called once an exchange, so that one slow answer is soon forgotten."""
        if self._round_trip:
            self._round_trip *= 0.8

    def saw_loss(self) -> None:
        self._floor = _LOSSY_FLOOR

    def timeout(self, attempt: int, cell_size: int) -> float:
        if self._settings.round_timeout is not None:
            return self._settings.round_timeout
        wait = _BEFORE_ANY_SAMPLE
        if self._round_trip is not None:
            wait = max(self._floor, 2 * self._round_trip)
        if attempt > 1:  # back off, but leave a UE on a very bad link enough chances
            spacing = self._settings.evict_after / _TRIES_BEFORE_EVICTION
            wait = min(wait * 1.3 ** min(attempt - 2, 30), max(spacing, _LOSSY_FLOOR))
        return wait + _WORK_PER_UE * cell_size

    def forgive(self, name: str) -> None:
        self._owing.pop(name, None)

    def exhausted(
        self, missing: Iterable[str], asked: float, now: float, cell_size: int
    ) -> list[str]:
        """Count a timeout against each missing UE, and name those who are out of time."""
        limit = self._settings.evict_after + 5 * _WORK_PER_UE * cell_size
        silent = []
        for name in missing:
            since, tries = self._owing.get(name, (asked, 0))
            self._owing[name] = since, tries + 1
            if now - since >= limit and tries + 1 >= _FEWEST_TRIES:
                silent.append(name)
        return silent
