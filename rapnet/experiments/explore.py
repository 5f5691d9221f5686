"""Checking invariants under many fault schedules, and shrinking one that breaks them."""

import math
import signal
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

from msgspec import Struct, structs

from rapnet.drivers.simulator import Simulation, StuckError, simulate
from rapnet.errors import RapnetError, name_some
from rapnet.experiments.schedules import draw_schedule
from rapnet.outcome.result import Epoch, Result
from rapnet.outcome.tally import Allocated, Tally
from rapnet.protocol.config import NodeConfig, pack
from rapnet.scenario.fault import ENODEB, Fault
from rapnet.scenario.spec import Scenario
from rapnet.scenario.timeline import ues_at

Check = Callable[[Result], str | None]  # says what is wrong, if anything is

_STEPS_PER_UE = 20_000  # beyond those of the rounds: far more than any recovery takes
_UE_RUNS_AT_ONCE = 200  # handed to a process together
_SEVERING = ("crash", "restart", "partition")


class Failure(Struct):
    invariant: str
    detail: str
    seed: int
    faults: list[str]  # the shrunken schedule, on top of the scenario's own faults
    found_with: list[str]


class Exploration(Struct):
    schedules: int
    statuses: dict[str, int]
    hits: int
    failure: Failure | None


class _Trial(NamedTuple):
    broken: tuple[str, str] | None  # the invariant, and how
    status: str
    hits: list[dict[str, Any]]


def explore(
    scenario: Scenario,
    schedules: int,
    check: Check | None = None,
    on_schedule: Callable[[], None] = lambda: None,
    jobs: int = 1,
) -> Exploration:
    """Try seeded schedules in order until one breaks an invariant, on so many processes."""
    judge = _Judge(scenario, check)
    seeds = range(scenario.seed, scenario.seed + schedules)
    statuses: Counter[str] = Counter()
    hits = 0
    with ExitStack() as stack:
        trials: Iterator[_Trial] = map(judge.try_seed, seeds)
        if jobs > 1:
            ignore_ctrl_c = signal.signal, (signal.SIGINT, signal.SIG_IGN)
            pool = stack.enter_context(get_context("spawn").Pool(jobs, *ignore_ctrl_c))
            trials = pool.imap(judge.try_seed, seeds, max(1, _UE_RUNS_AT_ONCE // len(judge.names)))
        for seed, trial in zip(seeds, trials, strict=True):
            statuses[trial.status] += 1
            hits += len(trial.hits)
            on_schedule()
            if trial.broken:
                stack.close()
                faults = judge.schedule(seed)
                small = _shrink(judge, faults, seed, trial.broken[0])
                broken = judge.trial(small, seed).broken or trial.broken
                failure = Failure(*broken, seed, list(map(str, small)), list(map(str, faults)))
                return Exploration(statuses.total(), dict(statuses), hits, failure)
    return Exploration(schedules, dict(statuses), hits, None)


def check_bounds(bounds: Mapping[str, float | None], result: Result) -> str | None:
    for epoch in result.epochs:
        for key, bound in bounds.items():
            if bound is not None and (value := getattr(epoch, key) or 0) > bound:
                return f"{key} is {value:.6g}, above {bound:g}"
    return None


def _shrink(judge: "_Judge", faults: Sequence[Fault], seed: int, invariant: str) -> list[Fault]:
    """Remove faults until each is needed, pinning random ones to single hits if that helps."""

    def still_fails(candidate: Sequence[Fault]) -> bool:
        broken = judge.trial(candidate, seed).broken
        return broken is not None and broken[0] == invariant

    small = _minimise(list(faults), still_fails)
    chancy = {str(fault): fault for fault in small if fault.p is not None}
    pinned = {
        structs.replace(
            chancy[hit["fault"]],
            p=None,
            burst=None,
            message=hit["type"],
            ue=hit["ue"] if hit["ue"] in judge.names else None,
            epoch=hit["epoch"] or None,
            round=hit["round"],
            attempt=hit["attempt"],
        ): None
        for hit in judge.trial(small, seed).hits
        if hit["fault"] in chancy
    }
    exact = [*(fault for fault in small if fault.p is None), *pinned]
    if pinned and still_fails(exact):
        exact = _minimise(exact, still_fails)
        if len(exact) <= max(len(small), 3):  # a few named hits explain more than one probability
            return exact
    return small


def _minimise(faults: list[Fault], still_fails: Callable[[Sequence[Fault]], bool]) -> list[Fault]:
    """Delta debugging: drop ever smaller chunks, until no single fault can go."""
    size = len(faults)
    while size:
        for start in range(0, len(faults), size):
            if still_fails(rest := faults[:start] + faults[start + size :]):
                faults, size = rest, min(size, len(rest))
                break
        else:
            size //= 2
    return faults


class _Judge:
    def __init__(self, scenario: Scenario, check: Check | None) -> None:
        self._scenario, self._check = scenario, check
        self.names = set(scenario.names)
        self._references: dict[tuple[float, tuple[str, ...]], dict[str, float]] = {}
        calm = simulate(structs.replace(scenario, faults=()), None)
        if calm.status != "ok":
            raise RapnetError(f"the scenario fails even without faults: {calm.reason}")
        self._usual_rounds = [epoch.rounds or 0 for epoch in calm.epochs]
        per_ue = _STEPS_PER_UE + 10 * scenario.protocol.max_rounds
        self._max_steps = per_ue * len(scenario.ues) * len(calm.epochs)
        # Faults change which UEs share a process, and numpy may round unlike plain floats.
        packed = len(pack(scenario, scenario.names, None)) < len(scenario.ues)
        self._slack = 1e-9 if packed else 0.0

    def schedule(self, seed: int) -> tuple[Fault, ...]:
        return draw_schedule(seed, self._scenario.names, self._usual_rounds)

    def try_seed(self, seed: int) -> _Trial:
        return self.trial(self.schedule(seed), seed)

    def trial(self, faults: Sequence[Fault], seed: int) -> _Trial:
        base = self._scenario
        scenario = structs.replace(base, faults=(*base.faults, *faults), seed=seed)
        tally = Tally()
        hits: list[dict[str, Any]] = []

        def record(config: NodeConfig, event: str, /, **fields: Any) -> None:
            tally.add_fields(config.name, event, fields)
            if event == "fault":
                hits.append(fields)

        try:
            Simulation(scenario, lambda config: partial(record, config)).run(self._max_steps)
        except StuckError as error:
            return _Trial(("the run ends", str(error)), "stuck", hits)
        except Exception as error:  # a bug in a state machine or rule is just what this looks for
            return _Trial(("no node breaks down", repr(error)), "broken", hits)
        result = tally.result(scenario)
        return _Trial(self._verdict(scenario, result, tally), result.status, hits)

    def _verdict(self, scenario: Scenario, result: Result, tally: Tally) -> tuple[str, str] | None:
        severed = {fault.ue for fault in scenario.faults if fault.kind in _SEVERING}
        # The user's own faults may be too much for any protocol.
        excused = self.names if self._scenario.faults else severed - {ENODEB}
        for allocated, epoch in zip(tally.allocations, result.epochs, strict=True):
            when = f"at time {epoch.time:g}, "
            if (granted := math.fsum(allocated.rates.values())) > epoch.capacity:
                return "grants fit the capacity", when + f"{granted!r} of {epoch.capacity!r} went"
            if wrong := _not_holding(allocated, tally):
                return "each UE holds its grant", when + f"{name_some(wrong)} did not"
            if innocent := set(epoch.lost) - excused:
                return "only a severed UE is lost", when + f"{name_some(sorted(innocent))} was too"
            if scenario.protocol.on_missing == "retry" and (detail := self._deviation(epoch)):
                return "the result is the fault-free one", when + detail
        unsettled = any(epoch.stop_reason == "max_rounds" for epoch in result.epochs)
        if result.status == "failed" and not (unsettled or excused >= self.names):
            return "the run ends with an allocation", str(result.reason)
        detail = self._check(result) if self._check else None
        return ("your own bound", detail) if detail else None

    def _deviation(self, epoch: Epoch) -> str | None:
        rates = epoch.rates
        key = epoch.time, tuple(rates)
        if rates and key not in self._references:
            ues = tuple(ue for ue in ues_at(self._scenario, epoch.time) if ue.name in rates)
            cell = Scenario(epoch.capacity, ues, self._scenario.protocol)
            self._references[key] = simulate(cell, None).rates
        for name, rate in rates.items():
            if abs(rate - self._references[key][name]) > self._slack * epoch.capacity:
                return f"{name} got {rate!r}, not {self._references[key][name]!r}"
        return None


def _not_holding(allocated: Allocated, tally: Tally) -> list[str]:
    wrong = []
    for name, rate in allocated.rates.items():
        split = tally.splits.get((allocated.run, allocated.cycle, name))
        used = math.fsum(app.rate for app in split.apps) if split else math.nan
        if not (split and split.granted == rate and math.isclose(used, split.rate, abs_tol=1e-300)):
            wrong.append(name)
    return wrong
