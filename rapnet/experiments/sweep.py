"""Running a scenario over a grid of settings and seeds."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import product
from typing import Any, Literal

from rapnet import limits
from rapnet.errors import InputError
from rapnet.experiments.table import Row
from rapnet.outcome.result import AppResult, Epoch, Result, UeResult
from rapnet.protocol.rules import check_rule
from rapnet.scenario.document import to_document
from rapnet.scenario.fields import canonical
from rapnet.scenario.load import load_scenario
from rapnet.scenario.spec import Scenario

Level = Literal["epoch", "ue", "app"]

_FAULT_KEY = re.compile(r"(?:fault(\d*)\.)?(p|ms|jitter|burst)")
_EPOCH_COLUMNS = ("time", "capacity", "case", "rule", "rounds", "seconds", "stop_reason", "gap")


def parse_values(text: str) -> list[str]:
    """`a,b,c`, or `FIRST:LAST:STEP` with both ends included."""
    if ":" not in text:
        return text.split(",")
    try:
        first, last, step = map(Decimal, text.split(":"))  # so that 0.1 + 0.2 is 0.3
        count = math.floor((last - first) / step) + 1
    except (ArithmeticError, ValueError):
        count = 0
    if count < 1:
        raise InputError(f"{text!r} is not a range; write FIRST:LAST:STEP, as in 5:200:5")
    _check_size(count)
    return [str(first + index * step) for index in range(count)]


def _check_size(runs: int) -> None:
    if runs > limits.SWEEP_RUNS:
        raise InputError(f"{runs:,} runs pass a sweep's limit of {limits.SWEEP_RUNS:,}")


class Sweep:
    def __init__(self, scenario: Scenario, vary: Mapping[str, Sequence[Any]], seeds: int) -> None:
        self._scenario, self._seeds = scenario, seeds
        self._vary = {canonical(key): list(values) for key, values in vary.items()}
        self.size = seeds * math.prod(map(len, self._vary.values()))
        _check_size(self.size)
        for point in self._points():  # a mistake must show now, and not an hour in
            check_rule(self._variant(point, 0)[0].protocol)

    def rows(self, run: Callable[[Scenario], Result], level: Level) -> Iterator[list[Row]]:
        """The rows of each run in turn."""
        for point in self._points():
            for offset in range(self._seeds):
                scenario, settings = self._variant(point, offset)
                yield list(_rows(run(scenario), settings | {"seed": scenario.seed}, level))

    def _points(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self._vary, v, strict=True)) for v in product(*self._vary.values()))

    def _variant(self, point: dict[str, Any], offset: int) -> tuple[Scenario, dict[str, Any]]:
        """The scenario at a point, and the point's values as the checker understood them."""
        document = to_document(self._scenario)
        faults = document["fault"]
        targets = {key: _fault_key(key, len(faults)) for key in point if _FAULT_KEY.fullmatch(key)}
        for key, (index, name) in targets.items():
            faults[index][name] = point[key]
        changes = {key: value for key, value in point.items() if key not in targets}
        scenario = load_scenario(document, {"seed": self._scenario.seed + offset} | changes)
        checked = to_document(scenario)
        known = checked | checked["protocol"]
        known |= {f"options.{key}": value for key, value in scenario.protocol.options.items()}
        known |= {key: checked["fault"][index][name] for key, (index, name) in targets.items()}
        return scenario, {key: known[key] for key in point}


def _fault_key(key: str, fault_count: int) -> tuple[int, str]:
    found = _FAULT_KEY.fullmatch(key)
    assert found is not None
    number = int(found[1] or fault_count)
    if not 1 <= number <= fault_count:
        raise InputError(f"there is no fault whose {key} could vary; add --fault drop,message=bid")
    return number - 1, found[2]


def _rows(result: Result, settings: dict[str, Any], level: Level) -> Iterator[Row]:
    """A run that allocated nothing still has a row, so that failures are counted."""
    run = {
        "status": result.status,
        "messages": result.messages,
        "retries": result.retries,
        "hits": sum((result.hits or {}).values()),
    }
    epochs: Sequence[Epoch | None] = result.epochs or [None]
    for number, epoch in enumerate(epochs, 1):
        row = settings | run | {"epoch": epoch and number}
        row |= {key: getattr(epoch, key, settings.get(key)) for key in _EPOCH_COLUMNS}
        row |= {key: epoch and len(getattr(epoch, key)) for key in ("lost", "missed_targets")}
        if level == "epoch":
            yield row
            continue
        ues: Sequence[UeResult | None] = (epoch and epoch.ues) or [None]
        for ue in ues:
            own = row | {"ue": ue and ue.name, "rate": ue and ue.rate, "optimum": ue and ue.optimum}
            if level == "ue":
                yield own
                continue
            apps: Sequence[AppResult | None] = (ue and ue.apps) or [None]
            for app in apps:
                yield own | {
                    "app": app and app.name,
                    "app_rate": app and app.rate,
                    "utility": app and app.utility,
                }
