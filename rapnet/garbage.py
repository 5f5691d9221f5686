"""Python's garbage collector scans all that lives, again and again while a large cell is built."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_SELDOM = 200_000, 50, 100  # rapnet makes few cycles, so there is little for it to find


def collect_seldom() -> None:
    gc.set_threshold(*_SELDOM)


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """For work in a process that is the user's."""
    before = gc.get_threshold()
    collect_seldom()
    try:
        yield
    finally:
        gc.set_threshold(*before)
