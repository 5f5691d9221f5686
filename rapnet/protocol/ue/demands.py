"""The mathematics of all of a process's UEs under one flag, worked out together."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rapnet.model.cell import UE
from rapnet.model.demand import curve_of, rates_at, split
from rapnet.plugins import Guard, Plugins
from rapnet.protocol import messages as m
from rapnet.protocol.rules import find_rule
from rapnet.protocol.rules.base import Offer, Rule
from rapnet.protocol.rules.paper import PaperRule

if TYPE_CHECKING:
    from rapnet.model.arrays import Curves


class Demands:
    def __init__(
        self, flag: m.Flag, ues: Sequence[UE], plugins: Plugins, earlier: "Demands | None"
    ) -> None:
        self.flag, self.ues = flag, ues
        self.rule = find_rule(flag.settings.rule, plugins)
        self._guard = Guard(f"the rule {flag.settings.rule!r}")
        self._bids_demand = self.rule.answer is Rule.answer
        self._prices: list[float] = []
        self._rows: list[list[float]] = []
        self._terms = flag.case == "scarce", flag.settings.untargeted
        self._curves: Curves | None = None
        if len(ues) == 1:
            self._curve = curve_of(ues[0], *self._terms)
        elif earlier and (earlier.ues, earlier._terms) == (ues, self._terms):
            self._curves = earlier._curves
        else:
            from rapnet.model import arrays

            self._curves = arrays.Curves(arrays.ArrayMath(), ues, *self._terms)

    def at(self, prices: list[float]) -> list[list[float]]:
        """A row for each UE, with its demand at each price."""
        if prices is not self._prices and prices != self._prices:
            logs = tuple(prices if self.rule.logarithmic else map(math.log, prices))
            if self._curves:
                self._rows = self._curves.rates_at(logs)
            else:
                curve = self._curve
                self._rows = [rates_at(curve, logs) if len(logs) > 1 else [curve.rate(logs[0])]]
        self._prices = prices
        return self._rows

    def answer(self, price: m.Price, demand: list[float], previous: Offer) -> Offer:
        """The rule's offer, fit for the wire."""
        if self._bids_demand:  # which is never out of bounds
            return Offer(demand)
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

    def split(
        self, ues: list[UE], shares: list[float], *, in_arrays: bool
    ) -> Sequence[Sequence[float]]:
        """Stage two: the rates of these UEs' applications."""
        untargeted = self.flag.settings.untargeted
        if not in_arrays:
            return [split(ue, share, untargeted) for ue, share in zip(ues, shares, strict=True)]
        from rapnet.model.array_split import split_each

        return split_each(ues, shares, untargeted, self._curves)
