"""Finding the price at which demand meets supply.

On a sigmoid's plateau, demand jumps within one rounding step of the price, so no single double
clears the market. The answer is always two log-prices and a blend of the demands at them.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

from rapnet.model.numerics import Number

# Below this log-price every weighted application is sated, and those of weight 0 start to ask.
IDLE_LOG_PRICE = -1e40
LOWEST_LOG_PRICE = 2 * IDLE_LOG_PRICE
HIGHEST_LOG_PRICE = 1e3

CLOSE_ENOUGH = 1e-14

_SECANT_STEPS, _OVERSHOOT = 4, 1.1


class Probe(NamedTuple):
    log_price: float
    total: float


class Bracket(NamedTuple):
    """Demand is at least `supply` at the `cheap` end, and at most `supply` at the `dear` end."""

    cheap: Probe
    dear: Probe
    supply: float

    def blend(self, at_cheap: Number, at_dear: Number) -> Number:
        """The mix of the two ends' values that makes demand add up to the supply."""
        spread = self.cheap.total - self.dear.total
        share = (self.supply - self.dear.total) / spread if spread > 0 else 1.0
        return at_cheap if share >= 1 else at_dear + share * (at_cheap - at_dear)

    @property
    def log_price(self) -> float:
        return float(self.blend(self.cheap.log_price, self.dear.log_price))

    @property
    def resolution(self) -> float:
        """The smallest step of log-price that still changes a price here."""
        size = min(abs(self.cheap.log_price), abs(self.dear.log_price))
        return sys.float_info.epsilon * max(1.0, size)

    @property
    def is_tight(self) -> bool:
        return self.dear.log_price - self.cheap.log_price <= 2 * self.resolution


def clear(
    total_demand: Callable[[float], float], supply: float, *, is_costly: bool = False
) -> Bracket:
    """Narrow a bracket around the clearing price of a falling demand curve.

    For a curve that `is_costly` to probe, try a short cut first. That changes the last digits.
    """

    def probe(log_price: float) -> Probe:
        return Probe(log_price, total_demand(log_price))

    if is_costly and (near := _along_secants(probe, supply)):
        cheap, dear, guess = near.cheap, near.dear, near.log_price
    else:
        cheap, dear, guess = probe(LOWEST_LOG_PRICE), probe(HIGHEST_LOG_PRICE), 0.0
    if cheap.total <= supply:
        return Bracket(cheap, cheap, supply)
    if dear.total >= supply:
        return Bracket(dear, dear, supply)
    while True:
        latest = probe(guess)
        if latest.total >= supply:
            dropped, cheap, opposite = cheap, latest, dear
        else:
            dropped, dear, opposite = dear, latest, cheap
        bracket = Bracket(cheap, dear, supply)
        if bracket.is_tight or abs(latest.total - supply) <= CLOSE_ENOUGH * supply:
            return bracket
        width = opposite.log_price - guess
        if opposite.log_price in (LOWEST_LOG_PRICE, HIGHEST_LOG_PRICE):
            step = min(4 + guess * guess, abs(width) / 2)  # real prices lie near 1: walk outwards
        else:
            step = abs(width) * _fraction_to_root(latest, opposite, dropped, supply)
        # At least one resolution, so that a root next to an end is stepped over and enclosed.
        margin = bracket.resolution
        guess += math.copysign(min(max(step, margin), abs(width) - margin), width)
        if not cheap.log_price < guess < dear.log_price:
            guess = (cheap.log_price + dear.log_price) / 2


def _along_secants(probe: Callable[[float], Probe], supply: float) -> Bracket | None:
    """A large cell's demand is smooth, so a step or two from the usual prices pass the root."""
    last, latest = probe(0.0), probe(-4.0)
    for _ in range(_SECANT_STEPS):
        cheap, dear = sorted((last, latest))
        if cheap.total > supply > dear.total:
            return Bracket(cheap, dear, supply)
        before, now = _excess(last, supply), _excess(latest, supply)
        if before == now:
            break
        step = _OVERSHOOT * now / (before - now) * (latest.log_price - last.log_price)
        last, latest = latest, probe(latest.log_price + min(max(step, -20.0), 20.0))
    return None


def _excess(probe: Probe, supply: float) -> float:
    return math.log(probe.total / supply + 1e-300)


def _fraction_to_root(latest: Probe, opposite: Probe, dropped: Probe, supply: float) -> float:
    """Chandrupatla's step: an inverse parabola where the curve allows one, else halfway."""
    a, b, c = latest.log_price, opposite.log_price, dropped.log_price
    fa, fb, fc = (_excess(probe, supply) for probe in (latest, opposite, dropped))
    if fc in (fa, fb) or fa == fb:
        return 0.5
    return float(parabola(a, b, c, fa, fb, fc)) if is_smooth(a, b, c, fa, fb, fc) else 0.5


def is_smooth(a: Number, b: Number, c: Number, fa: Number, fb: Number, fc: Number) -> Number:
    along, rise = (a - b) / (c - b), (fa - fb) / (fc - fb)
    return (rise * rise < along) & ((1 - rise) ** 2 < 1 - along)


def parabola(a: Number, b: Number, c: Number, fa: Number, fb: Number, fc: Number) -> Number:
    return fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
