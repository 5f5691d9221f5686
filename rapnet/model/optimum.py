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
    log_price: float | None  # None where there is nothing to share out, or nobody in range
    shares: list[float]
    app_rates: list[Sequence[float]]


def needs_scipy(ues: int) -> bool:
    return ues > _FEW_UES


def optimum(ues: Sequence[UE], capacity: float, untargeted: Untargeted = "starve") -> Optimum:
    in_range = tuple([ue for ue in ues if ue.efficiency])
    targets = [app.target / ue.efficiency for ue in in_range for app in ue.apps if app.target]
    case = case_of(targets, capacity)
    if not (in_range and capacity):
        return Optimum(case, None, [0.0] * len(ues), [(0.0,) * len(ue.apps) for ue in ues])
    solve = _with_arrays if needs_scipy(len(in_range)) else _with_floats
    best = solve(in_range, capacity, case, untargeted)
    if len(in_range) == len(ues):
        return best
    shares, app_rates = iter(best.shares), iter(best.app_rates)
    return best._replace(
        shares=[next(shares) if ue.efficiency else 0.0 for ue in ues],
        app_rates=[next(app_rates) if ue.efficiency else (0.0,) * len(ue.apps) for ue in ues],
    )


@lru_cache(maxsize=64)  # `explore` and `sweep` measure run after run against one optimum
def _with_floats(ues: Sequence[UE], capacity: float, case: Case, untargeted: Untargeted) -> Optimum:
    curves = [curve_of(ue, case == "scarce", untargeted) for ue in ues]
    bracket = clear(lambda log_price: math.fsum(c.rate(log_price) for c in curves), capacity)
    cheap, dear = bracket.cheap.log_price, bracket.dear.log_price
    shares = [min(bracket.blend(c.rate(cheap), c.rate(dear)), c.cap) for c in curves]
    splits = (split(ue, share, untargeted) for ue, share in zip(ues, shares, strict=True))
    return Optimum(case, bracket.log_price, shares, list(splits))


def _with_arrays(ues: Sequence[UE], capacity: float, case: Case, untargeted: Untargeted) -> Optimum:
    from rapnet.model.arrays import Curves, SciPyMath

    curves = Curves(SciPyMath(), ues, case == "scarce", untargeted)
    apps = lru_cache(maxsize=4)(curves.apps)  # the bracket's ends are among the last few probes
    bracket = clear(lambda at: float(curves.per_ue(apps(at)).sum()), capacity, is_costly=True)
    cheap, dear = apps(bracket.cheap.log_price), apps(bracket.dear.log_price)
    shares = bracket.blend(curves.per_ue(cheap), curves.per_ue(dear)).tolist()
    app_rates: list[Sequence[float]]
    if case == "scarce" and untargeted == "share":
        # A UE at its own cap splits its rate at a price of its own, not at the cell's.
        app_rates = [split(ue, share, untargeted) for ue, share in zip(ues, shares, strict=True)]
    else:
        app_rates = list(curves.split_by_ue(bracket.blend(cheap, dear) * curves.efficiencies))
    return Optimum(case, bracket.log_price, shares, app_rates)
