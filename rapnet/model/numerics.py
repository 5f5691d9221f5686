"""The functions that a formula needs, so that it is written once for floats and for arrays.

A lone UE uses floats, which are faster than numpy at its size and spare it the import.
"""

import math
from collections.abc import Callable
from typing import Any

Number = Any  # a float, or a numpy array of floats


class Math:
    """Elementwise mathematics on floats. `arrays.ArrayMath` swaps in numpy."""

    def __init__(self) -> None:
        self.exp: Callable[[Number], Number] = math.exp
        self.expm1: Callable[[Number], Number] = math.expm1
        self.log: Callable[[Number], Number] = math.log
        # Rounds alike for floats and arrays. A last digit of difference in where a sigmoid's
        # plateau lies would part twins that run in processes of different sizes.
        self.same_log: Callable[[Number], Number] = math.log
        self.log1p: Callable[[Number], Number] = math.log1p
        self.sqrt: Callable[[Number], Number] = math.sqrt
        self.maximum: Callable[[Number, Number], Number] = lambda a, b: a if a > b else b
        self.minimum: Callable[[Number, Number], Number] = lambda a, b: a if a < b else b
        self.where: Callable[[Any, Number, Number], Number] = lambda c, a, b: a if c else b

    def softplus(self, z: Number) -> Number:
        """ln(1 + e^z), without overflow."""
        return self.maximum(z, 0.0) + self.log1p(self.exp(-abs(z)))

    def omega(self, z: Number) -> Number:
        """Lambert's W of e^z, for z above -700."""
        soft = self.softplus(z)
        w = soft * (1 - self.log1p(soft) / (2 + soft))  # Winitzki's guess, within 2%
        for _ in range(2):  # Halley's method triples the digits each time
            grown = 1 + w
            step = (z - w - self.log(w)) / grown
            w = w + w * step / (1 - step / (2 * grown))
        return w


FLOATS = Math()
