"""The demand of many UEs at once, in numpy."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import cast

import numpy as np
from numpy.typing import NDArray

from rapnet.model.cell import UE, Untargeted
from rapnet.model.demand import UNBOUNDED, bounds, demand_function, idle_share
from rapnet.model.numerics import Math, Number
from rapnet.model.utility import ClosedForm, Utility

Array = NDArray[np.float64]

_BLOCK = 8192  # applications evaluated together: their temporaries fit the processor's cache


class ArrayMath(Math):
    def __init__(self) -> None:
        self.exp, self.expm1, self.log, self.log1p = np.exp, np.expm1, np.log, np.log1p
        self.sqrt, self.maximum, self.minimum = np.sqrt, np.maximum, np.minimum
        self.where = np.where


class SciPyMath(ArrayMath):
    """For the central solver alone: scipy is too heavy for a UE process."""

    def omega(self, z: Number) -> Number:
        from scipy.special import wrightomega

        return wrightomega(z)


def _block_demand(xp: Math, utilities: list[Utility]) -> Callable[[Array], Array]:
    """The demand function of utilities that all have one shape."""
    first = utilities[0]
    if isinstance(first, ClosedForm):
        rows = [utility.constants() for utility in cast(list[ClosedForm], utilities)]
        table = np.fromiter(chain.from_iterable(rows), float).reshape(len(rows), -1)
        return partial(first.inverse, xp, tuple(table.T.copy()))
    functions = [demand_function(utility) for utility in utilities]
    return lambda slopes: np.array([f(s) for f, s in zip(functions, slopes.tolist(), strict=True)])


class Curves:
    """What `demand.Curve` is to one UE, for a sequence of them."""

    def __init__(self, xp: Math, ues: Sequence[UE], capped: bool, untargeted: Untargeted) -> None:
        apps = [app for ue in ues for app in ue.apps]
        priorities = [priority for ue in ues for priority in ue.priorities()]
        self.starts = np.cumsum([0] + [len(ue.apps) for ue in ues[:-1]])
        self.caps = np.array([ue.target for ue in ues]) if capped else UNBOUNDED
        self._targets = np.array([app.target for app in apps], dtype=float)
        self._least, self._most = bounds(xp, self._targets, capped, untargeted)
        by_shape: dict[str, list[int]] = {app.shape: [] for app in apps}
        for index, app in enumerate(apps):
            if priorities[index]:
                by_shape[app.shape].append(index)
        self._blocks = [
            (
                np.array(block),
                np.array([math.log(priorities[index]) for index in block]),
                _block_demand(xp, [apps[index].utility for index in block]),
            )
            for indices in by_shape.values()
            for block in (indices[i : i + _BLOCK] for i in range(0, len(indices), _BLOCK))
        ]

    def apps(self, log_price: float) -> Array:
        rates: Array = self._targets * idle_share(log_price)
        for indices, log_priorities, demand in self._blocks:
            rates[indices] = demand(log_price - log_priorities)
        return np.minimum(np.maximum(rates, self._least, out=rates), self._most, out=rates)

    def per_ue(self, app_rates: Array) -> Array:
        return cast(Array, np.minimum(np.add.reduceat(app_rates, self.starts), self.caps))

    def rates_at(self, log_prices: Sequence[float]) -> list[list[float]]:
        """A row for each UE, with its rate at each price."""
        columns = [self.per_ue(self.apps(log_price)) for log_price in log_prices]
        return cast(list[list[float]], np.stack(columns, axis=1).tolist())
