"""One flag's worth of bidding at the eNodeB: who bids, what they offered, and what they get."""

import math
from collections.abc import Mapping, Set

from rapnet import limits
from rapnet.errors import RapnetError
from rapnet.model.cell import case_of
from rapnet.protocol.messages import LARGEST_VALUE, Join
from rapnet.protocol.rules import find_rule
from rapnet.protocol.rules.base import Market, Offer
from rapnet.scenario.settings import Settings


class Negotiation:
    def __init__(self, joins: Mapping[str, Join], capacity: float, settings: Settings) -> None:
        self.capacity = capacity
        self.targets = {name: math.fsum(join.targets) for name, join in joins.items()}
        self.case = case_of([t for join in joins.values() for t in join.targets], capacity)
        self.bidders = [name for name in joins if self.case == "ample" or self.targets[name] > 0]
        initial_bids = {name: joins[name].initial_bid for name in self.bidders}
        self.offers = {name: Offer([bid]) for name, bid in initial_bids.items()}
        self.rounds = 0
        self.rates: dict[str, float] = {}
        self._settings = settings
        targets = {name: self.targets[name] for name in self.bidders}
        market = Market(settings, capacity, initial_bids, targets)
        self._rule = find_rule(settings.rule)(market) if self.bidders else None

    @property
    def stop_reason(self) -> str | None:
        if self._rule is None:  # everyone has left the cell
            return "converged"
        out_of_rounds = self.rounds >= self._settings.max_rounds
        return self._rule.stop_reason or ("max_rounds" if out_of_rounds else None)

    @property
    def log_price(self) -> float | None:
        return float(self._rule.log_price()) if self._rule else None

    def next_prices(self) -> list[float]:
        assert self._rule is not None
        prices = [float(price) for price in self._rule.prices]
        if not (0 < len(prices) <= limits.RUNGS and all(abs(p) <= 1e300 for p in prices)):
            raise self._broken(f"1 to {limits.RUNGS} finite prices")
        if not self._rule.logarithmic and min(prices) <= 0:
            raise self._broken("prices above 0")
        return prices

    def close_round(self, reused: Set[str]) -> list[float]:
        """Hand the offers to the rule, and return their total at each price."""
        assert self._rule is not None
        self.rounds += 1
        self._rule.update(self.offers, reused)
        columns = zip(*[offer.bids for offer in self.offers.values()], strict=False)
        return list(map(math.fsum, columns))

    def grant(self) -> None:
        granted = self._rule.rates() if self._rule else {}
        rates = {name: float(granted.get(name, 0.0)) for name in self.targets}
        if not all(0 <= rate <= LARGEST_VALUE for rate in rates.values()):
            raise self._broken("finite rates of at least 0")
        # Rounding must never oversubscribe the cell. A larger excess is the rule's, and shows.
        while 0 < (excess := math.fsum(rates.values()) / self.capacity - 1) < 1e-12:
            rates = {name: math.nextafter(rate / (1 + excess), 0) for name, rate in rates.items()}
        self.rates = rates

    def _broken(self, duty: str) -> RapnetError:
        return RapnetError(f"the rule {self._settings.rule!r} must give {duty}")
