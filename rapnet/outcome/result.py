"""The result of a run. `--json` prints these structs, without the fields that are None."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, cast

from msgspec import Struct, field, json

from rapnet.checks.base import Violation
from rapnet.errors import counted, name_some
from rapnet.journal.events import AppResult as AppResult
from rapnet.model.cell import UE, Case
from rapnet.model.optimum import optimum
from rapnet.model.utility import value_of
from rapnet.outcome.measures import measure
from rapnet.plugins import Plugins
from rapnet.scenario.spec import Scenario
from rapnet.scenario.timeline import capacity_at, epoch_times, ues_at

if TYPE_CHECKING:
    from rapnet.outcome.rows import Level, Row

Status = Literal["ok", "degraded", "failed"]

EXIT_CODES = {"ok": 0, "failed": 1, "refused": 2, "degraded": 3}  # only a UE ends refused

_NOTICEABLE = 0.005  # of the mean UE rate
_FAR = 0.02  # of a UE's own rate
_NOTICEABLY_LATE = 0.1  # seconds; less is a busy machine's jitter
_MOST_ALIKE = 3  # warnings of one kind, past which the first stands for all


class UeResult(Struct, omit_defaults=True, gc=False):
    name: str
    rate: float
    optimum: float | None = None
    target: float | None = None
    apps: list[AppResult] | None = None
    share: float | None = None  # of the capacity; times the efficiency, it is the rate
    efficiency: float | None = None  # unknown to an eNodeB, whose `rate` is then the share
    utility: float | None = None  # Π U^α

    @property
    def below_target(self) -> bool:
        return self.rate < (self.target or 0) * (1 - 1e-9)


class Epoch(Struct, omit_defaults=True, kw_only=True):
    """One allocation."""

    time: float
    capacity: float
    case: Case
    rule: str | None = None
    rounds: int | None = None
    seconds: float | None = None
    price: float | None = None
    log_price: float | None = None  # still exact where the price underflows
    stop_reason: str | None = None
    gap: float | None = None
    welfare: float | None = None
    fairness: float | None = None
    late: float | None = None  # seconds by which a paced epoch began after it was due
    provisional: bool = False  # a serving cell changed during the bidding, so another follows
    movement: float | None = None  # how far a share still moved when the rule stopped
    lost: list[str]
    missed_targets: list[str]
    ues: list[UeResult]

    @property
    def rates(self) -> dict[str, float]:
        return {ue.name: ue.rate for ue in self.ues}


def _always_listed() -> list[Violation]:
    """msgspec would leave a plain empty default out of the JSON."""
    return []


class Origin(NamedTuple):
    """What this process knows of a result, beyond its fields."""

    plugins: Plugins = ()
    simulate: "Callable[[Path], Result] | None" = None  # again, with logs in this directory


class Result(Struct, omit_defaults=True, kw_only=True, dict=True):  # the dict holds `origin`
    status: Status
    reason: str | None = None  # why it failed
    cause: str | None = None  # what lies behind a degraded or failed run
    log: str | None = None
    epochs: list[Epoch]
    messages: int | None = None
    bytes: int | None = None  # of those messages, as encoded
    retries: int | None = None
    hits: dict[str, int] | None = None  # by kind of fault; any other kind gives 0
    rejected: int | None = None
    violations: list[Violation] = field(default_factory=_always_listed)
    warnings: list[str]

    @property
    def rates(self) -> dict[str, float]:
        """Each UE's rate in the last epoch."""
        return self.epochs[-1].rates if self.epochs else {}

    @property
    def exit_code(self) -> int:
        return EXIT_CODES[self.status]

    @property
    def origin(self) -> Origin:
        return cast(Origin, vars(self).get("_origin", Origin()))

    def with_origin(self, origin: Origin) -> Self:
        vars(self)["_origin"] = origin
        return self

    def rows(self, level: "Level" = "ue") -> "list[Row]":
        """A row for each "epoch", "ue" or "app", as `pandas.DataFrame` takes them."""
        from rapnet.outcome.rows import checked_level, rows_of

        return list(rows_of(self, checked_level(level)))

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return cast(dict[str, Any], json.decode(json.encode(self)))

    def __repr__(self) -> str:
        from rapnet.outcome.glance import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from rapnet.outcome.glance import as_html

        return as_html(self)


def price_of(log_price: float | None) -> float | None:
    return None if log_price is None else math.exp(min(log_price, 700))


def ue_result(ue: UE, share: float, app_rates: Sequence[float]) -> UeResult:
    apps = [
        AppResult(app.name, rate, value_of(app.utility, rate))
        for app, rate in zip(ue.apps, app_rates, strict=True)
    ]
    efficiency = ue.efficiency
    return UeResult(ue.name, share * efficiency, None, ue.target or None, apps, share, efficiency)


def solve(scenario: Scenario) -> Result:
    epochs = []
    for time in epoch_times(scenario):
        ues, capacity = ues_at(scenario, time), capacity_at(scenario, time)
        best = optimum(ues, capacity, scenario.protocol.untargeted)
        epoch = Epoch(
            time=time,
            capacity=capacity,
            case=best.case,
            price=price_of(best.log_price),
            log_price=best.log_price,
            lost=[],
            missed_targets=[],
            ues=list(map(ue_result, ues, best.shares, best.app_rates)),
        )
        measure(epoch, ues, scenario.protocol.untargeted)
        epochs.append(epoch)
    return Result(status="ok", epochs=epochs, warnings=[])


def warnings_about(epochs: Sequence[Epoch]) -> list[str]:
    """All that someone who only glanced at the rates should still be told."""
    is_timed = len({epoch.time for epoch in epochs}) == len(epochs)  # unlike a serving cell's
    found = [
        (f"at time {epoch.time:g}" if is_timed else f"in allocation {number:,}", *warning)
        for number, epoch in enumerate(epochs, 1)
        for warning in _epoch_warnings(epoch).items()
    ]
    counts = Counter(kind for _, kind, _ in found)
    warnings: dict[object, str] = {}
    for when, kind, text in found:
        if counts[kind] > _MOST_ALIKE:
            often = f"In {counts[kind]:,} of {len(epochs):,} epochs, first {when}"
            warnings.setdefault(kind, f"{often}: {text}")
        else:
            warnings[len(warnings)] = f"{when.capitalize()}: " * (len(epochs) > 1) + text
    if late := [epoch.late for epoch in epochs if epoch.late and epoch.late > _NOTICEABLY_LATE]:
        warnings["late"] = (
            f"The run fell behind its pace: {len(late):,} of {counted(len(epochs), 'epoch')} "
            f"began late, by up to {max(late):.3g} s. Use a larger --pace or step."
        )
    return list(warnings.values())


def _epoch_warnings(epoch: Epoch) -> dict[str, str]:
    """By kind, so that a long run can say each once."""
    warnings = {}
    if epoch.lost:
        lost = name_some(epoch.lost)
        warnings[f"lost {lost}"] = f"Lost {lost}; the allocation is for the others."
    if epoch.provisional:
        return warnings | {"provisional": "The cell changed meanwhile, so these rates are interim."}
    if epoch.stop_reason == "frozen":
        warnings["frozen"] = "The bids did not converge: the decay froze them where they stood."
    if missed := set(epoch.missed_targets):
        shortfalls = [
            f"{ue.name} ({ue.rate:.6g} of {ue.target:g})" for ue in epoch.ues if ue.name in missed
        ]
        warnings["missed"] = f"Missed target, though capacity is ample: {name_some(shortfalls)}."
    advice = " For the exact allocation, use --rule ladder." if epoch.rule != "ladder" else ""
    if epoch.gap and epoch.gap > _NOTICEABLE * _mean_rate(epoch):
        warnings["gap"] = f"A rate is {epoch.gap:.3g} off the optimum.{advice}"
    elif epoch.gap and (off := _far_off_for_its_size(epoch)):
        warnings["gap"] = (
            f"{off.name} gets {off.rate:.4g}, and its optimum is {off.optimum:.4g}.{advice}"
        )
    elif epoch.stop_reason == "frozen" and epoch.gap is None:
        warnings["frozen"] += advice
    elif epoch.gap is None and _is_still_moving(epoch):
        warnings["moving"] = (
            f"The bids settled within delta, but a rate was still moving by {epoch.movement:.3g} "
            f"a round, so the rates may be far from the optimum.{advice}"
        )
    return warnings


def _mean_rate(epoch: Epoch) -> float:
    return math.fsum(ue.optimum or 0.0 for ue in epoch.ues) / len(epoch.ues)


def _far_off_for_its_size(epoch: Epoch) -> UeResult | None:
    """Beside a very large rate, the error in a small one is lost in the mean."""
    known = (ue for ue in epoch.ues if ue.optimum is not None)
    rounding = 1e-12 * epoch.capacity
    far = (
        ue
        for ue in known
        if not math.isclose(ue.rate, ue.optimum or 0.0, rel_tol=_FAR, abs_tol=rounding)
    )
    return next(far, None)


def _is_still_moving(epoch: Epoch) -> bool:
    return (epoch.movement or 0) * len(epoch.ues) > _NOTICEABLE * epoch.capacity


def unleased_warning(names: Collection[str]) -> str:
    return (
        f"{name_some(names)} had no lease when evicted, and may still use a rate that others now "
        "have. Leases need rapnet 0.2.0 at both ends."
    )
