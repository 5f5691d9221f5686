"""One UE's side of a negotiation: its bids, and the split of the rate that it is granted."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from rapnet.model.cell import UE, Untargeted
from rapnet.model.demand import curve_of, rates_at, split
from rapnet.model.utility import value_of
from rapnet.plugins import Guard, Plugins
from rapnet.protocol import messages as m
from rapnet.protocol.rules import find_rule
from rapnet.protocol.rules.base import Offer
from rapnet.protocol.rules.paper import PaperRule


def declared_targets(ue: UE) -> list[float]:
    """What the UE's join says of its applications. The eNodeB deals in shares alone."""
    return ue.target_shares()


def stage_two(ue: UE, granted: float, untargeted: Untargeted) -> dict[str, Any]:
    """What the UE makes of a grant, as the fields of a `split` event."""
    rates = split(ue, granted, untargeted)
    apps = [
        {"name": app.name, "rate": rate, "utility": value_of(app.utility, rate)}
        for app, rate in zip(ue.apps, rates, strict=True)
    ]
    channel = {} if ue.efficiency == 1 else {"share": granted, "efficiency": ue.efficiency}
    return {"rate": granted * ue.efficiency, **channel, "apps": apps}


class Demands:
    """The demand of all of a process's UEs under one flag, worked out together once a round."""

    def __init__(self, flag: m.Flag, ues: Sequence[UE], plugins: Plugins) -> None:
        self.flag, self.ues = flag, ues
        self.rule = find_rule(flag.settings.rule, plugins)
        self._guard = Guard(f"the rule {flag.settings.rule!r}")
        self._prices: list[float] = []
        self._rows: list[list[float]] = []
        capped, untargeted = flag.case == "scarce", flag.settings.untargeted
        self._evaluate: Callable[[tuple[float, ...]], list[list[float]]]
        if len(ues) == 1:
            curve = curve_of(ues[0], capped, untargeted)
            self._evaluate = lambda logs: [
                rates_at(curve, logs) if len(logs) > 1 else [curve.rate(logs[0])]
            ]
        else:
            from rapnet.model.arrays import ArrayMath, Curves

            self._evaluate = Curves(ArrayMath(), ues, capped, untargeted).rates_at

    def of(self, index: int, prices: list[float]) -> list[float]:
        if prices is not self._prices and prices != self._prices:
            logs = prices if self.rule.logarithmic else map(math.log, prices)
            self._rows = self._evaluate(tuple(logs))
        self._prices = prices
        return self._rows[index]

    def answer(self, price: m.Price, demand: list[float], previous: Offer) -> Offer:
        """The rule's offer, fit for the wire."""
        settings, guard = self.flag.settings, self._guard
        with guard:
            offer = self.rule.answer(settings, price.round, price.prices, demand, previous)
            bids, clipped = list(map(float, offer.bids)), bool(offer.clipped)
        total = sum(bids)
        if len(bids) != len(price.prices) or not (min(bids) >= 0 and total >= 0):
            raise guard.breach(f"must bid 0 or more for each price, not {bids[:4]}")
        if total >= m.LARGEST_VALUE:
            # The paper's bid is a price times a demand, which may rightly overflow.
            if math.inf in bids and settings.vet_bids and self.rule is not PaperRule:
                raise guard.breach("must bid finite amounts, not inf")
            bids = [min(bid, m.LARGEST_VALUE) for bid in bids]
        return Offer(bids, clipped)


class Bidder:
    """A UE from a flag onwards. It answers a repeated request with the same answer."""

    def __init__(self, demands: Demands, index: int, initial_bid: float) -> None:
        self.flag, self.ue = demands.flag, demands.ues[index]
        self.bids = self.flag.case == "ample" or self.ue.target > 0
        self.rate: float | None = None
        self._demands, self._index = demands, index
        self._round = 0
        self._offer = Offer([initial_bid])
        self._demand: list[float] = []
        self._answered: tuple[str, int] = ("", 0)
        self._attempt = 0

    def offer(self, price: m.Price) -> Offer | None:
        """The answer to a price, or None if it is late or absurd, or this UE does not bid."""
        if not self.bids or price.round < (self._round or 1) or self.rate is not None:
            return None
        rule = self._demands.rule
        if not (rule.logarithmic or min(price.prices) > 0):
            return None
        if price.round > self._round:
            self._round = price.round
            self._demand = self._demands.of(self._index, price.prices)
            self._offer = self._demands.answer(price, self._demand, self._offer)
        return self._offer

    def accept(self, rate: float) -> dict[str, Any]:
        self.rate = rate
        return stage_two(self.ue, rate, self.flag.settings.untargeted)

    def next_attempt(self, request: m.Message) -> int:
        """How often this UE will have answered the request, counting the answer about to go."""
        answered = request.kind, request.round
        self._attempt = self._attempt + 1 if answered == self._answered else 1
        self._answered = answered
        return self._attempt

    def snapshot(self) -> dict[str, Any]:
        return {
            "case": self.flag.case,
            "bidding": self.bids,
            "round": self._round,
            "demand": self._demand,
            "bid": list(self._offer.bids),
            "clipped": self._offer.clipped,
            "rate": self.rate,
        }
