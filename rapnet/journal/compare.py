"""Comparing logged values."""

import math
from typing import Any


def first_difference(
    one: Any, other: Any, tolerance: float, path: str
) -> tuple[str, Any, Any] | None:
    """The first place at which two JSON values differ, with what each has there."""
    if one == other:
        return None
    if isinstance(one, dict) and isinstance(other, dict):
        pairs = ((one.get(key), other.get(key), f"{path}.{key}") for key in one | other)
    elif isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
        pairs = ((item, other[i], f"{path}[{i}]") for i, item in enumerate(one))
    elif isinstance(one, float) and isinstance(other, float):
        close = math.isclose(one, other, rel_tol=tolerance, abs_tol=tolerance * 1e-3)
        return None if close else (path, one, other)
    else:
        return path, one, other
    return next(filter(None, (first_difference(a, b, tolerance, p) for a, b, p in pairs)), None)
