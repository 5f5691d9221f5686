"""The ladder rule: many log-prices a round, until two of them pin every rate down."""

import math
from collections.abc import Mapping, Sequence, Set
from itertools import accumulate
from typing import Any

from rapnet.model.clearing import (
    HIGHEST_LOG_PRICE,
    IDLE_LOG_PRICE,
    LOWEST_LOG_PRICE,
    Bracket,
    Probe,
)
from rapnet.protocol.rules.base import Market, Offer, Rule
from rapnet.protocol.rules.honesty import Honesty

Rung = tuple[Probe, Sequence[float]]  # a log-price with its total, and each UE's demand


class LadderRule(Rule):
    logarithmic = True

    def __init__(self, market: Market) -> None:
        super().__init__(market)
        self._ends: list[Rung] = []  # the cheap and the dear end of the bracket
        self._places = {name: place for place, name in enumerate(market.initial_bids)}
        self._stand_ins: dict[str, float] = {}
        self._honesty = Honesty(market)
        self.prices = _first_ladder(market.settings.rungs)

    def vet_offer(self, name: str, offer: Offer) -> str | None:
        demands = [*offer.bids]
        if self._ends:
            place = self._places[name]
            demands.insert(0, self._ends[0][1][place])
            demands.append(self._ends[1][1][place])
        if demands != sorted(demands, reverse=True):
            rises = map(self._honesty.rise, accumulate(demands, min), demands[1:])
            if rise := next(filter(None, rises), None):
                return rise
        return None if self._ends else self._honesty.excess(name, demands[-1])

    def stand_in_offer(self, name: str) -> Offer:
        """A demand that ignores the price, and that keeps the bracket true."""
        if name not in self._stand_ins:
            ends = [demands[self._places[name]] for _, demands in self._ends]
            self._stand_ins[name] = self._bracket.blend(*ends) if ends else 0.0
        return Offer([self._stand_ins[name]] * len(self.prices))

    def debug_state(self) -> Mapping[str, Any]:
        ends = zip(("cheap", "dear"), self._ends, strict=False)
        return {f"{end}_end": probe._asdict() for end, (probe, _) in ends}

    def update(self, offers: Mapping[str, Offer], reused: Set[str]) -> None:
        capacity = self.market.capacity
        columns = zip(*[offers[name].bids for name in self.market.initial_bids], strict=True)
        known = [(probe.log_price, demands) for probe, demands in self._ends]
        ladder = [*known[:1], *zip(self.prices, columns, strict=True), *known[1:]]
        # The plain sum is quick, and rules out most rungs.
        near = (i for i in reversed(range(len(ladder))) if sum(ladder[i][1]) > 0.999 * capacity)
        cheap = next((i for i in near if self._rung(*ladder[i])[0].total >= capacity), None)
        ends = (0, 0) if cheap is None else (cheap, min(cheap + 1, len(ladder) - 1))
        self._ends = [self._rung(*ladder[end]) for end in ends]
        self._bracket = Bracket(self._ends[0][0], self._ends[1][0], capacity)
        if self._bracket.is_tight or self._is_proven():
            self.stop_reason = "converged"
        else:
            self.prices = _next_ladder(self._bracket, self.market.settings.rungs)

    def _rung(self, log_price: float, demands: Sequence[float]) -> Rung:
        """No UE can get more than R, and a demand of 1e100 would drown the others in a sum."""
        if max(demands) > (capacity := self.market.capacity):
            demands = [min(demand, capacity) for demand in demands]
        return Probe(log_price, math.fsum(demands)), demands

    def _is_proven(self) -> bool:
        """Whether every rate is known to be near its optimum.

        A UE's optimum lies between its own two demands, and also between R less the others'.
        """
        (cheap, at_cheap), (dear, at_dear) = self._ends
        settings, capacity = self.market.settings, self.market.capacity
        excess, spare = cheap.total - capacity, capacity - dear.total
        absolute, relative = settings.tolerance * capacity, settings.rate_tolerance
        for high, low in zip(at_cheap, at_dear, strict=True):
            span = high - low
            sure = span - excess if span > excess else 0.0  # beyond the lower demand
            doubt = (span if span < spare else spare) - sure
            if doubt > absolute or (relative and doubt > relative * (low + sure)):
                return False
        return True

    def rates(self) -> dict[str, float]:
        (_, at_cheap), (dear, at_dear) = self._ends
        # Only a UE that asks for rate at any price can make the dear end exceed R.
        fit = self.market.capacity / max(dear.total, self.market.capacity)
        return {
            name: fit * min(self._bracket.blend(high, low), max(high, low))
            for name, high, low in zip(self.market.initial_bids, at_cheap, at_dear, strict=True)
        }

    def log_price(self) -> float:
        return self._bracket.log_price


def _first_ladder(rungs: int) -> list[float]:
    """Dense where prices usually are, with outposts that bracket any cell."""
    outposts = [LOWEST_LOG_PRICE, IDLE_LOG_PRICE, -1e4, HIGHEST_LOG_PRICE]
    return sorted(outposts + _spaced(-60.0, 30.0, rungs - len(outposts)))


def _next_ladder(bracket: Bracket, rungs: int) -> list[float]:
    """Half the rungs ensure progress; the rest close in on the interpolated guess."""
    cheap, dear, guess = bracket.cheap.log_price, bracket.dear.log_price, bracket.log_price
    pairs = rungs // 4
    offsets = [(dear - cheap) / 32 * 1e-4 ** (step / (pairs - 1)) for step in range(pairs)]
    near = [guess + sign * offset for offset in offsets for sign in (-1, 1)]
    ladder = {*near, *_spaced(cheap, dear, rungs - len(near) - 1), (cheap + dear) / 2}
    return sorted(log_price for log_price in ladder if cheap < log_price < dear)


def _spaced(low: float, high: float, count: int) -> list[float]:
    """Points inside an interval: evenly if it is short, by order of magnitude if it is long."""
    shares = [(index + 1) / (count + 1) for index in range(count)]
    if high - low < 4 or math.isclose(low, high, rel_tol=0.1):
        return [low + (high - low) * share for share in shares]
    start, end = math.asinh(low), math.asinh(high)
    return [math.sinh(start + (end - start) * share) for share in shares]
