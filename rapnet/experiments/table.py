"""Tidy CSV, in which users' text stays text."""

import csv
from collections.abc import Iterable, Mapping
from typing import IO, Any

Row = Mapping[str, Any]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(file: IO[str], rows: Iterable[Row]) -> int:
    """Write rows as they come, so that an interrupted sweep keeps them. Return how many."""
    writer = csv.writer(file, lineterminator="\n")
    count = 0
    for count, row in enumerate(rows, 1):
        if count == 1:
            writer.writerow(map(_cell, row))
        writer.writerow(map(_cell, row.values()))
    return count


def _cell(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
