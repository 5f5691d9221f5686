"""Numbers as people read them."""

from collections.abc import Callable, Iterable, Sequence
from decimal import ROUND_CEILING, Context


def number_format(
    values: Iterable[float | None], *, whole: bool = False
) -> Callable[[float | None], str]:
    """One format that suits all of a column's numbers. `whole` drops decimals that are all 0."""
    sizes = [abs(value) for value in values if value]
    least, top = min(sizes, default=0.0), max(sizes, default=0.0)
    # What is a millionth of the largest may show as 0, since it is often mere rounding.
    if top >= 1e15 or any(top * 1e-6 < size < 1e-3 for size in sizes):
        spec = ".3e"
    elif least >= 1e5 or (whole and all(size % 1 == 0 for size in sizes)):
        spec = ",.0f"
    else:
        spec = ",.4f" if top >= 1e5 else ".4f"
    return lambda value: "" if value is None else format(value, spec)


def column(values: Sequence[float | None], *, whole: bool = False) -> list[str]:
    return list(map(number_format(values, whole=whole), values))


def rounded_up(bound: float) -> str:
    """To two digits. A bound that is rounded down is no longer one."""
    return f"{float(Context(2, ROUND_CEILING).create_decimal(repr(bound))):.2g}"
