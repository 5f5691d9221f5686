"""Streaming the stamps and values out of a trace's file."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from rapnet import limits
from rapnet.errors import InputError, name_some, suggest
from rapnet.model.channel import HIGHEST_CQI, cqi_of_sinr, efficiency_of_cqi
from rapnet.scenario import delimited
from rapnet.scenario.fields import canonical, tidy_name
from rapnet.scenario.text import LineFile
from rapnet.scenario.traces.formats import CHANNEL_MEASURES, KNOWN, TIME_COLUMNS, Trace, recognise
from rapnet.scenario.traces.stamps import read_stamp

_HEAD_LINES = 500  # in which the header and the decimal mark are looked for
_COMMENT = "%#"
# Android reports the largest 32-bit integer for a value that it lacks.
_MISSING = {"", "-", "--", "#n/a", "2147483647", *delimited.NOT_AVAILABLE}
_NUMERAL = re.compile(r"[-+]?[\d.,]+")
_RANGES = {"cqi": (0, HIGHEST_CQI), "sinr_db": (-math.inf, 300)}
_LAST_STRAY_VALUES = 9  # of a `where` that matches nothing, enough for a message


class Sample(NamedTuple):
    line: int
    stamp: int
    written: str  # the stamp as the file has it
    value: float | None  # as measured
    ue: str  # where the format tells UEs apart


def _heading(cell: str) -> str:
    return canonical(tidy_name(cell).lstrip(_COMMENT))


class Table:
    """A file's header, and its rows as often as they are asked for."""

    def __init__(self, trace: Trace, encoding: str | None, notices: list[str]) -> None:
        self.path, self._notices = trace.path, notices
        self._file = LineFile(trace.path, encoding, notices)
        head = list(islice(self._file.lines(), _HEAD_LINES))
        named = {_heading(name) for name in (trace.time, trace.column) if name}

        def recognised(row: list[str]) -> bool:
            columns = set(map(_heading, row))
            return named <= columns and (len(named) == 2 or bool(recognise(columns)))

        def plausible(row: list[str]) -> bool:
            return len(row) > 1 and not {*named, *TIME_COLUMNS}.isdisjoint(map(_heading, row))

        try:
            tests = (recognised, plausible, lambda row: len(row) > 1)
            found = next(filter(None, (delimited.find_header(head, test) for test in tests)), None)
            if found is None:
                raise InputError(f"{self.path}: holds no table with a time and a value")
            self._delimiter, self._above = found
            header, *rows = delimited.split_rows(head[self._above :], self._delimiter)
        except csv.Error as error:
            raise InputError(f"{self.path}: not a valid table: {error}") from error
        self._header = header
        if self._delimiter == " " and header[0] in ("%", "#"):
            header = header[1:]
        self.headings = [cell.strip().lstrip(_COMMENT).strip() for cell in header]
        self.columns = list(map(_heading, header))
        self.format = recognise(self.columns)
        self.marks = delimited.decimal_marks(
            c for row in rows for c in row if _NUMERAL.fullmatch(c)
        )

    def position(self, column: str) -> int:
        name = _heading(column)
        if name not in self.columns:
            choices = suggest(column, filter(None, self.headings))
            raise self.error(self._above + 1, f"there is no column {column!r}; {choices}")
        if self.columns.count(name) > 1:
            raise self.error(self._above + 1, f"the column {column!r} appears twice; keep one")
        return self.columns.index(name)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row with its line's number, filled up to the header's length."""
        width, lines = len(self.columns), islice(self._file.lines(), self._above + 1, None)
        for line, text in enumerate(lines, self._above + 2):
            try:
                quoted = '"' in text or self._delimiter == " "
                # Line by line, so that a stray quote cannot swallow the rows after it.
                row = (
                    next(delimited.split_rows([text.strip(" \n")], self._delimiter), [])
                    if quoted
                    else text.rstrip("\n").split(self._delimiter)
                )
            except csv.Error as error:
                raise self.error(line, f"not a valid row: {error}") from error
            if not "".join(row).strip() or self._is_remark(row):
                continue
            if len(row) > width and "".join(row[width:]).strip():
                raise self.error(line, f"{len(row)} cells stand under {width} column headings")
            if len(row) < width and not text.endswith("\n"):
                self._notices.append(f"{self.path}: line {line} is cut short, and was not read.")
            else:
                yield line, row + [""] * (width - len(row))

    def _is_remark(self, row: list[str]) -> bool:
        """A comment, or the header again where two files were joined."""
        first = row[0].strip()
        if first.startswith(tuple(_COMMENT)):
            return first.lower() not in _MISSING and not first.startswith("##" * 2)
        return first == self._header[0].strip() and list(map(_heading, row)) == self.columns

    def number(self, text: str) -> str:
        if "," not in text and "," not in self.marks and text.isascii() and " " not in text:
            return text
        return delimited.with_point(text, self.marks, trust_point=True)

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}: line {line}: {cause}")


class Reader:
    """One trace: a column of a table, in the rows that its `where` selects."""

    def __init__(self, trace: Trace, table: Table) -> None:
        self.trace, self.table = trace, table
        known = table.format
        time = trace.time or (known and known.time)
        time = time or next((name for name in TIME_COLUMNS if name in table.columns), None)
        column = trace.column or (known and known.column)
        measure = trace.measure or (known and known.measure)
        if not (time and column and measure):
            raise self._unknown_format()
        self._measure = measure
        self._time, self._value = table.position(time), table.position(column)
        self.heading = table.headings[self._value]
        where = dict(trace.where)
        if known and known.carrier in table.columns:
            where.setdefault(str(known.carrier), "0")
        self._where = [(table.position(name), value) for name, value in where.items()]
        ue = known.ue if known else None
        self._ue = table.position(ue) if ue and ue in table.columns else None
        self.ue_heading = "" if self._ue is None else table.headings[self._ue]

    def _unknown_format(self) -> InputError:
        formats = ", ".join(known.name for known in KNOWN)
        value = "column" if self.trace.measure == "column" else "cqi"
        others = f" (or {', '.join(m for m in CHANNEL_MEASURES if m != 'cqi')})" * (value == "cqi")
        return InputError(
            f"{self.table.path}: its header is not one that rapnet knows ({formats}). "
            f'Name its columns in the scenario, as in {{ file = "{self.table.path.name}", '
            f'time = "...", {value} = "..." }}{others}. '
            f"It has {name_some([heading for heading in self.table.headings if heading], 16)}"
        )

    def samples(self) -> Iterator[Sample]:
        table, unit = self.table, self.trace.time_unit
        passed_over: dict[str, None] = {}
        found = False
        for line, row in table.rows():
            if not all(_matches(row[position], value) for position, value in self._where):
                if len(passed_over) < _LAST_STRAY_VALUES:
                    passed_over[self._selection([row[at] for at, _ in self._where])] = None
                continue
            found, written = True, row[self._time].strip()
            try:
                stamp = read_stamp(written, unit, table.number)
            except ValueError as error:
                cause = f"{table.headings[self._time]} {written[:60]!r} {error}"
                raise table.error(line, cause) from error
            ue = "" if self._ue is None else row[self._ue].strip()
            yield Sample(line, stamp, written, self._measured(row[self._value].strip(), line), ue)
        if passed_over and not found:
            wanted = self._selection([value for _, value in self._where])
            raise InputError(
                f"{table.path}: no row has {wanted}; some have {'; '.join(passed_over)}"
            )
        if not found:
            raise InputError(f"{table.path}: has no rows under its header")

    def _selection(self, values: Sequence[str]) -> str:
        pairs = zip(self._where, values, strict=True)
        return ", ".join(f"{self.table.headings[at]} = {value[:40]}" for (at, _), value in pairs)

    def _measured(self, text: str, line: int) -> float | None:
        if text.lower() in _MISSING:
            return None
        try:
            number = self.table.number(text)
        except ValueError as error:
            raise self.table.error(line, f"{self.heading} {error}") from error
        try:
            value = float(number)
        except ValueError:
            raise self.table.error(line, f"{self.heading} {text[:60]!r} is not a number") from None
        low, high = _RANGES.get(self._measure, (0, limits.LARGEST))
        if not low <= value <= high:
            bound = f"at most {high:g}" if value > high else f"at least {low:g}"
            hint = "; if it is in dB, name it as sinr_db" * (self._measure == "sinr" and value < 0)
            raise self.table.error(line, f"{self.heading} must be {bound}, not {text[:60]}{hint}")
        return value

    def converted(self, value: float) -> float:
        """A measured value as an efficiency, or as a capacity."""
        table = self.trace.cqi_table
        if self._measure in ("efficiency", "column"):
            return value if value >= limits.SMALLEST else 0.0
        if self._measure != "cqi":
            value = cqi_of_sinr(value if self._measure == "sinr" else 10 ** (value / 10), table)
        return efficiency_of_cqi(value, table)


def _matches(cell: str, wanted: str) -> bool:
    """As text, or as numbers: pandas writes 3 as 3.0 in a column that has gaps."""
    if cell == wanted or tidy_name(cell) == tidy_name(wanted):
        return True
    whole = (re.sub(r"[.,]0*$", "", text.strip()).lstrip("0") for text in (cell, wanted))
    return bool(_NUMERAL.fullmatch(cell.strip())) and len(set(whole)) == 1
