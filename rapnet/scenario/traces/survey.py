"""A first pass over a trace, which finds its extent and all that is wrong with it."""

from statistics import median_low

from rapnet.errors import InputError, name_some
from rapnet.scenario.traces.reader import Reader, Sample
from rapnet.scenario.traces.stamps import EARLIEST_DATE, SECOND, duration, looks_shortened

_GAPS_KEPT = 1000  # enough to tell a trace's own step
_NEARBY = 60 * SECOND
_ROWS_IN_AN_INSTANT = 20  # no logger writes so many under one date, and nothing else


class Survey:
    def __init__(self, reader: Reader, notices: list[str]) -> None:
        self.reader = reader
        self.rows = 0
        self.widest_gap = 0
        self.widest_gap_line = 0
        self._gaps: list[int] = []
        self._suspect: Sample | None = None
        table, samples = reader.table, reader.samples()
        opening = previous = next(samples)
        self.first = self.last = opening.stamp
        has_values = False
        backwards: list[int] = []  # the first such line, and the count
        sample: Sample | None = opening
        while sample:
            if sample.ue != opening.ue:
                raise self._several_ues()
            self._check_digits(sample, previous)
            self.rows += 1
            self.first, self.last = min(self.first, sample.stamp), max(self.last, sample.stamp)
            has_values |= sample.value is not None
            gap = sample.stamp - previous.stamp
            if abs(gap) > self.widest_gap:
                self.widest_gap, self.widest_gap_line = abs(gap), sample.line
            if gap and len(self._gaps) < _GAPS_KEPT:
                self._gaps.append(abs(gap))
            if gap < 0 and not backwards:
                backwards = [sample.line, -gap]
            previous, sample = sample, next(samples, None)
        lines = f"{table.path}: lines {opening.line} to {previous.line}"
        if self._suspect:
            raise self._ruined(self._suspect)
        if not has_values:
            raise InputError(f"{lines}: the column {reader.heading!r} has no values")
        if self.first == self.last >= EARLIEST_DATE and self.rows >= _ROWS_IN_AN_INSTANT:
            raise InputError(
                f"{lines}: every stamp is {opening.written}; a spreadsheet may have rounded them, "
                "so use the original file"
            )
        if backwards:
            notices.append(
                f"{table.path}: line {backwards[0]}: time goes back by {duration(backwards[1])}. "
                "Rows are taken in the order of their stamps."
            )

    @property
    def own_step(self) -> int:
        """The usual time between two rows, or 0 if all have one stamp."""
        return median_low(self._gaps or [0])

    def _check_digits(self, sample: Sample, previous: Sample) -> None:
        """R shortens a stamp that happens to be round, but then a full one stands close by."""
        shortened = looks_shortened(sample.written, sample.stamp)
        if not (shortened or self._suspect):
            return
        vouched = abs(sample.stamp - previous.stamp) <= _NEARBY and shortened != looks_shortened(
            previous.written, previous.stamp
        )
        if self._suspect and not vouched:
            raise self._ruined(self._suspect)
        self._suspect = None if vouched else sample

    def _ruined(self, sample: Sample) -> InputError:
        cause = "has lost its last digits, as happens in a spreadsheet; use the original file"
        return self.reader.table.error(sample.line, f"the stamp {sample.written} {cause}")

    def _several_ues(self) -> InputError:
        heading, names = self.reader.ue_heading, ues_in(self.reader)
        return InputError(
            f"{self.reader.table.path}: holds several UEs ({heading} {name_some(names)}); "
            f'choose one, as in where = {{ {heading} = "{names[0]}" }}'
        )


def ues_in(reader: Reader, most: int = 1000) -> list[str]:
    names: dict[str, None] = {}
    for sample in reader.samples():
        names[sample.ue] = None
        if len(names) > most:
            cause = f"{reader.ue_heading} has more than {most:,} values; choose one with `where`"
            raise reader.table.error(sample.line, cause)
    return list(names)
