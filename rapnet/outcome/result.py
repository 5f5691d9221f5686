"""The result of a run. `--json` prints these structs, without the fields that are None."""

import math
from collections.abc import Sequence
from typing import Literal

from msgspec import Struct

from rapnet.errors import name_some
from rapnet.model.cell import Case
from rapnet.model.optimum import optimum
from rapnet.scenario.spec import Scenario
from rapnet.scenario.timeline import capacity_at, epoch_times, ues_at

Status = Literal["ok", "degraded", "failed"]

EXIT_CODES = {"ok": 0, "failed": 1, "refused": 2, "degraded": 3}  # only a UE ends refused

_NOTICEABLE = 0.005  # of the mean UE rate


class AppResult(Struct, gc=False):
    name: str
    rate: float
    utility: float


class UeResult(Struct, omit_defaults=True, gc=False):
    name: str
    rate: float
    optimum: float | None = None
    target: float | None = None
    apps: list[AppResult] | None = None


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
    lost: list[str]
    missed_targets: list[str]
    ues: list[UeResult]

    @property
    def rates(self) -> dict[str, float]:
        return {ue.name: ue.rate for ue in self.ues}


class Result(Struct, omit_defaults=True, kw_only=True):
    status: Status
    reason: str | None = None  # why it failed
    log: str | None = None
    epochs: list[Epoch]
    messages: int | None = None
    retries: int | None = None
    hits: dict[str, int] | None = None  # by kind of fault
    rejected: int | None = None
    warnings: list[str]

    @property
    def rates(self) -> dict[str, float]:
        """Each UE's rate in the last epoch."""
        return self.epochs[-1].rates if self.epochs else {}

    @property
    def exit_code(self) -> int:
        return EXIT_CODES[self.status]


def price_of(log_price: float | None) -> float | None:
    return None if log_price is None else math.exp(min(log_price, 700))


def solve(scenario: Scenario) -> Result:
    epochs = []
    for time in epoch_times(scenario):
        ues, capacity = ues_at(scenario, time), capacity_at(scenario, time)
        best = optimum(ues, capacity, scenario.protocol.untargeted)
        rows = [
            UeResult(
                ue.name,
                rate,
                target=ue.target or None,
                apps=[
                    AppResult(app.name, share, float(app.utility.value(share)))
                    for app, share in zip(ue.apps, shares, strict=True)
                ],
            )
            for ue, rate, shares in zip(ues, best.rates, best.app_rates, strict=True)
        ]
        log_price = best.log_price if ues else None
        epoch = Epoch(
            time=time,
            capacity=capacity,
            case=best.case,
            price=price_of(log_price),
            log_price=log_price,
            lost=[],
            missed_targets=[],
            ues=rows,
        )
        epochs.append(epoch)
    return Result(status="ok", epochs=epochs, warnings=[])


def warnings_about(epochs: Sequence[Epoch]) -> list[str]:
    """All that someone who only glanced at the rates should still be told."""
    warnings = []
    for epoch in epochs:
        when = f"At time {epoch.time:g}: " if len(epochs) > 1 else ""
        warnings += [when + warning for warning in _epoch_warnings(epoch)]
    return warnings


def _epoch_warnings(epoch: Epoch) -> list[str]:
    warnings = []
    if epoch.lost:
        warnings.append(f"Lost {name_some(epoch.lost)}; the allocation is for the others.")
    if epoch.stop_reason == "frozen":
        warnings.append("The bids did not converge: the decay froze them where they stood.")
    if missed := set(epoch.missed_targets):
        shortfalls = [
            f"{ue.name} ({ue.rate:.6g} of {ue.target:g})" for ue in epoch.ues if ue.name in missed
        ]
        warnings.append(f"Missed target, though capacity is ample: {name_some(shortfalls)}.")
    advice = " For the exact allocation, use --rule ladder." if epoch.rule != "ladder" else ""
    if epoch.gap and epoch.gap > _NOTICEABLE * epoch.capacity / len(epoch.ues):
        warnings.append(f"A rate is {epoch.gap:.3g} off the optimum.{advice}")
    elif epoch.stop_reason == "frozen" and epoch.gap is None:
        warnings[-1] += advice
    return warnings
