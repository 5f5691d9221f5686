"""The ladder rule: many log-prices a round, until two of them pin every rate down."""

import math
from collections.abc import Mapping, Set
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

Rung = tuple[Probe, list[float]]  # a log-price with its total, and each UE's demand there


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
        demands = list(offer.bids)
        if self._ends:
            (_, at_cheap), (_, at_dear) = self._ends
            demands = [at_cheap[self._places[name]], *demands, at_dear[self._places[name]]]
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
        columns = zip(*(offers[name].bids for name in self.market.initial_bids), strict=True)
        rungs: list[Rung] = []
        for log_price, column in zip(self.prices, columns, strict=True):
            # No UE can get more than R, and a demand of 1e100 would drown the others in a sum.
            demands = [demand if demand < capacity else capacity for demand in column]
            rungs.append((Probe(log_price, math.fsum(demands)), demands))
        rungs = [*self._ends[:1], *rungs, *self._ends[1:]]
        enough = [index for index, (probe, _) in enumerate(rungs) if probe.total >= capacity]
        cheap = enough[-1] if enough else 0
        self._ends = [rungs[cheap], rungs[min(cheap + 1, len(rungs) - 1) if enough else 0]]
        self._bracket = Bracket(self._ends[0][0], self._ends[1][0], capacity)
        if self._bracket.is_tight or self._doubt() <= self.market.settings.tolerance * capacity:
            self.stop_reason = "converged"
        else:
            self.prices = _next_ladder(self._bracket, self.market.settings.rungs)

    def _doubt(self) -> float:
        """How far any rate can still be from its optimum.

        A UE's optimum lies between its own two demands, and also between R less the others'.
        """
        (cheap, at_cheap), (dear, at_dear) = self._ends
        excess, spare = cheap.total - self.market.capacity, self.market.capacity - dear.total
        spans = (high - low for high, low in zip(at_cheap, at_dear, strict=True))
        return max(min(span, spare) - max(0.0, span - excess) for span in spans)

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
