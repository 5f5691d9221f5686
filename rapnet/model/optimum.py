"""The optimal allocation, computed in one place with every utility at hand."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from rapnet.model.cell import UE, Case, Untargeted, case_of
from rapnet.model.clearing import clear
from rapnet.model.demand import curve_of, split

_FEW_UES = 16  # up to here plain floats finish before numpy has been imported


class Optimum(NamedTuple):
    case: Case
    log_price: float
    rates: list[float]
    app_rates: list[Sequence[float]]


def optimum(ues: Sequence[UE], capacity: float, untargeted: Untargeted = "starve") -> Optimum:
    case = case_of([app.target for ue in ues for app in ue.apps], capacity)
    solve = _with_floats if len(ues) <= _FEW_UES else _with_arrays
    return solve(tuple(ues), capacity, case, untargeted)


@lru_cache(maxsize=64)  # `explore` and `sweep` measure run after run against one optimum
def _with_floats(ues: Sequence[UE], capacity: float, case: Case, untargeted: Untargeted) -> Optimum:
    curves = [curve_of(ue, case == "scarce", untargeted) for ue in ues]
    bracket = clear(lambda log_price: math.fsum(c.rate(log_price) for c in curves), capacity)
    cheap, dear = bracket.cheap.log_price, bracket.dear.log_price
    rates = [min(bracket.blend(c.rate(cheap), c.rate(dear)), c.cap) for c in curves]
    splits = (split(ue, rate, untargeted) for ue, rate in zip(ues, rates, strict=True))
    return Optimum(case, bracket.log_price, rates, list(splits))


def _with_arrays(ues: Sequence[UE], capacity: float, case: Case, untargeted: Untargeted) -> Optimum:
    from rapnet.model.arrays import Curves, SciPyMath

    curves = Curves(SciPyMath(), ues, case == "scarce", untargeted)
    apps = lru_cache(maxsize=4)(curves.apps)  # the bracket's ends are among the last few probes
    bracket = clear(lambda log_price: float(curves.per_ue(apps(log_price)).sum()), capacity)
    cheap, dear = apps(bracket.cheap.log_price), apps(bracket.dear.log_price)
    rates = bracket.blend(curves.per_ue(cheap), curves.per_ue(dear)).tolist()
    app_rates: list[Sequence[float]]
    if case == "scarce" and untargeted == "share":
        # A UE at its own cap splits its rate at a price of its own, not at the cell's.
        app_rates = [split(ue, rate, untargeted) for ue, rate in zip(ues, rates, strict=True)]
    else:
        app_rates = list(curves.split_by_ue(bracket.blend(cheap, dear)))
    return Optimum(case, bracket.log_price, rates, app_rates)
