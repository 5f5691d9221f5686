"""Reading a cell from CSV with one row per application, as spreadsheets save it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from typing import Any

from rapnet.errors import InputError, suggest
from rapnet.scenario.fields import Problems, canonical

_UE_COLUMNS = {"ue_weight": "weight", "count": "count"}
_TEXT_COLUMNS = ("ue", "app", "utility")
_COLUMNS = (*_TEXT_COLUMNS, *_UE_COLUMNS, "a", "b", "k", "r_max", "weight", "target")
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_TITLE_ROWS = 50
# 64,000 and 1.234 read as thousands to some and as decimals to others.
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = r"[1-9]\d{{0,2}}([{} '\u2019]\d{{3}})+({}\d+)?"

Row = tuple[int, dict[str, str]]  # the line number, and the cells that are not empty


def parse_csv(text: str, origin: str, problems: Problems, notices: list[str]) -> dict[str, Any]:
    """The scenario document that the sheet stands for, without a capacity."""
    try:
        delimiter, header_index = _find_header(text, origin)
        rows = list(_rows(text, delimiter, header_index, problems))
    except csv.Error as error:
        raise InputError(f"{origin}: not valid CSV: {error}") from error
    for column in _REMARKS:
        if any([cells.pop(column, None) for _, cells in rows]):  # noqa: C419 (pops from every row)
            notices.append(f"{origin}: the column {column!r} is for people, and was not read.")
    rows = [(line, cells) for line, cells in rows if cells]
    _standardise_numbers(rows, delimiter, problems)
    ues: dict[str, dict[str, Any]] = {}
    name = None
    for line, cells in rows:
        name = cells.pop("ue", name)  # merged cells leave the name on the UE's first row alone
        if name is None:
            problems.add(f"line {line}", "the ue cell is empty; name the UE")
            continue
        ue = ues.setdefault(name, {"name": name, "app": []})
        for column, key in _UE_COLUMNS.items():
            value = cells.pop(column, None)
            if value is not None and not _same_number(ue.setdefault(key, value), value):
                problems.add(f"line {line}", f"{name!r} has {column} {value}, but {ue[key]} above")
        app_name = cells.pop("app", None)
        ue["app"].append({"name": app_name, **cells})
    return {"ue": list(ues.values())}


def _reader(text: str, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _find_header(text: str, origin: str) -> tuple[str, int]:
    for delimiter in ",;\t|":
        for index, row in enumerate(islice(_reader(text, delimiter), _TITLE_ROWS)):
            if len(set(map(canonical, row)).intersection(_COLUMNS)) >= 3:
                return delimiter, index
    raise InputError(f"{origin}: found no header row; it needs the columns {', '.join(_COLUMNS)}")


def _rows(text: str, delimiter: str, header_index: int, problems: Problems) -> Iterator[Row]:
    lines = islice(enumerate(_reader(text, delimiter), 1), header_index, None)
    header = [canonical(cell) for cell in next(lines)[1]]
    for column in ("ue", "utility"):
        if column not in header:
            problems.add("header", f"the column {column!r} is missing; add it")
    for column in sorted({column for column in header if column and header.count(column) > 1}):
        problems.add("header", f"the column {column!r} appears twice; keep one")
    rows = []
    for line, row in lines:
        if [canonical(cell) for cell in row] == header:  # two sheets pasted together
            continue
        cells = {}
        for position, cell in enumerate(map(str.strip, row)):
            if cell and position < len(header) and header[position]:
                cells[header[position]] = cell
            elif cell:
                problems.add(f"line {line}", f"{cell!r} stands under no column heading")
        if cells:
            rows.append((line, cells))
    # Any other column must be a parameter of a plugin's utility, which the plugin then checks.
    if all(canonical(cells.get("utility", "log")) in ("sigmoid", "log") for _, cells in rows):
        for column in header:
            if column and column not in _COLUMNS + _REMARKS:
                problems.add("header", f"unknown column {column!r}; {suggest(column, _COLUMNS)}")
                for _, cells in rows:
                    cells.pop(column, None)
    if "ue" not in header or "utility" not in header:
        problems.check()
    yield from rows


def _standardise_numbers(rows: list[Row], delimiter: str, problems: Problems) -> None:
    """Rewrite numbers with a decimal point, going by what the file's clear numbers use."""
    numbers = [
        (line, cells, column, unicodedata.normalize("NFKC", cell))
        for line, cells in rows
        for column, cell in cells.items()
        if column not in _TEXT_COLUMNS
    ]
    marks = {_decimal_mark(number) for *_, number in numbers} - {None}
    for line, cells, column, number in numbers:
        mark = _decimal_mark(number)
        if _AMBIGUOUS.fullmatch(number):
            if len(marks) == 1:
                (mark,) = marks
            elif delimiter == "," and "." in number:
                mark = "."
            else:
                problems.add(
                    f"line {line}",
                    f"{column} {number!r} could be decimals or thousands; "
                    "write it without a separator, or with a fourth decimal",
                )
        mark = mark or ("," if number.count(".") > 1 else ".")
        thousands = "." if mark == "," else ","
        if re.fullmatch(_GROUPED.format(thousands, re.escape(mark)), number):
            number = re.sub(rf"[{thousands} '\u2019]", "", number)
        cells[column] = number.replace(mark, ".")


def _decimal_mark(number: str) -> str | None:
    marks = re.findall("[.,]", number)
    if not marks or _AMBIGUOUS.fullmatch(number) or marks.count(marks[-1]) > 1:
        return None
    return str(marks[-1])


def _same_number(one: str, other: str) -> bool:
    try:
        return float(one) == float(other)
    except ValueError:
        return one == other
