"""A token bucket for each connection."""

import time

# A UE sends ten hellos a second while it hears nothing. After a pause of the hub, or a stall of
# the link, they all come at once, and those of half a minute must not pass for a flood.
_BURST = 300
_PER_SECOND = 25


class RateLimit:
    def __init__(self) -> None:
        self._buckets: dict[bytes, tuple[float, float]] = {}  # the tokens left, and when
        self._pruned = time.monotonic()

    def allows(self, connection: bytes) -> bool:
        now = time.monotonic()
        if now - self._pruned > _BURST / _PER_SECOND:
            # Those unused since the last time are full again, and most belong to peers now gone.
            self._buckets = {c: b for c, b in self._buckets.items() if b[1] > self._pruned}
            self._pruned = now
        left, then = self._buckets.get(connection, (_BURST, now))
        left = min(_BURST, left + (now - then) * _PER_SECOND)
        self._buckets[connection] = (left - 1 if left >= 1 else left), now
        return left >= 1
