"""What no honest demand does, whatever the utilities behind it."""

from rapnet.protocol.rules.base import Market

# Of a fair share. A lie this small gains nothing, and a numerically solved demand stays within it.
_SLACK = 1e-4
_ROUNDING = 1 + 1e-6


class Honesty:
    def __init__(self, market: Market) -> None:
        self._market = market
        self._slack = _SLACK * market.capacity / max(len(market.targets), 1)

    def rise(self, at_cheap: float, at_dear: float) -> str | None:
        """Demand beyond the capacity is never granted, and so does not count."""
        if min(at_dear, self._market.capacity) > at_cheap * _ROUNDING + self._slack:
            return f"its demand rises with the price, from {at_cheap:.6g} to {at_dear:.6g}"
        return None

    def excess(self, name: str, demand: float) -> str | None:
        """At a price that no utility can pay, a UE asks for its targets at most."""
        targets = self._market.targets[name]
        if demand > targets * _ROUNDING + self._slack:
            return f"it asks for {demand:.6g} at any price, and its targets are {targets:.6g}"
        return None
