"""Tables and lines that fit the terminal without breaking a number."""

import shutil
import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence

from rapnet.errors import printable

_GAP = 3  # between columns
_NO_TERMINAL = 1000  # columns


def _width() -> int:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else _NO_TERMINAL


def print_line(text: str) -> None:
    """Left to itself, a terminal breaks a long line wherever the edge falls."""
    print(textwrap.fill(text, _width(), break_long_words=False, break_on_hyphens=False))


def print_table(
    headings: Sequence[str], rows: Sequence[Sequence[str]], text_columns: Sequence[int] = (0,)
) -> None:
    """Print the columns that have something in them, as several tables if one is too wide."""
    from rich import box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    room = _width()
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = {
        index: max(cell_len(row[index]) for row in [headings, *cells])
        for index in range(len(headings))
        if any(row[index] for row in cells)
    }
    if _span(widths.values()) > room:  # names may fold, and numbers may not
        widths |= {i: min(widths[i], max(room // 4, 4)) for i in text_columns if i in widths}
    for number, part in enumerate(_parts(widths, text_columns, room)):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index in part:
            if index in text_columns:
                table.add_column(headings[index], overflow="fold", max_width=widths[index])
            else:
                table.add_column(headings[index], justify="right", no_wrap=True)
        for row in cells:
            if any(row[index] for index in part):
                table.add_row(*(Text(row[index]) for index in part))  # Text: a name is no markup
        if number:
            print()
        Console(width=max(room, _span(widths[index] for index in part))).print(table)


def _span(widths: Iterable[int]) -> int:
    return sum(width + _GAP for width in widths) - _GAP


def _parts(widths: dict[int, int], text_columns: Sequence[int], room: int) -> Iterator[list[int]]:
    """Groups of columns that fit, each led by the first. Numbers stay with the name before them."""
    first, rest = list(widths)[:1], list(widths)[1:]
    if first and not rest:
        yield first
    while rest:
        count = len(rest)
        while count > 1 and _span(widths[index] for index in first + rest[:count]) > room:
            count -= 1
        if count < len(rest):
            count = next((n for n in range(count, 0, -1) if rest[n] in text_columns), count)
        yield first + rest[:count]
        rest = rest[count:]
