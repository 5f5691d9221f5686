"""Checking invariants under many fault schedules."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing

from msgspec import Struct

from rapnet.checks.base import Violation
from rapnet.experiments.shrinking import shrink
from rapnet.experiments.trial import Judge, Trial
from rapnet.experiments.workers import Workers
from rapnet.outcome.result import Result
from rapnet.scenario.fault import Fault
from rapnet.scenario.spec import Scenario

Check = Callable[[Result], str | None]  # says what is wrong, if anything is


class Failure(Struct):
    invariant: str
    detail: str
    seed: int
    faults: list[str]  # the shrunken schedule, on top of the scenario's own faults
    found_with: list[str]
    serve: bool = False  # whether the eNodeB served


class Exploration(Struct):
    schedules: int
    statuses: dict[str, int]
    hits: int
    failure: Failure | None


def explore(
    scenario: Scenario,
    schedules: int,
    workers: Workers,
    check: Check | None = None,
    on_schedule: Callable[[], None] = lambda: None,
) -> Exploration:
    """Try seeded schedules in order until one breaks an invariant.

    `check` is always called in this process, since it may count on what it does here.
    """
    judge = Judge(scenario, keeps_results=check is not None)

    def broken_in(trial: Trial) -> Violation | None:
        if trial.broken or not (check and trial.result):
            return trial.broken
        detail = check(trial.result)
        return Violation("your own bound", detail) if detail else None

    def failure_at(seed: int, broken: Violation) -> Failure:
        schedule = judge.schedule(seed)

        def broken_by(faults: Sequence[Fault]) -> Violation | None:
            return broken_in(judge.trial(schedule._replace(faults=tuple(faults)), seed))

        small = shrink(judge, seed, broken.check, broken_by)
        broken = broken_by(small) or broken
        specs = list(map(str, small)), list(map(str, schedule.faults))
        return Failure(broken.check, broken.detail, seed, *specs, schedule.serve)

    seeds = range(scenario.seed, scenario.seed + schedules)
    statuses: Counter[str] = Counter()
    hits = 0
    with closing(workers.map(judge.try_seed, seeds)) as trials:
        for seed, trial in zip(seeds, trials, strict=True):
            statuses[trial.status] += 1
            hits += trial.hit_count
            on_schedule()
            if broken := broken_in(trial):
                trials.close()
                return Exploration(statuses.total(), dict(statuses), hits, failure_at(seed, broken))
    return Exploration(schedules, dict(statuses), hits, None)


def check_bounds(bounds: Mapping[str, float | None], result: Result) -> str | None:
    for epoch in result.epochs:
        for key, bound in bounds.items():
            if bound is not None and (value := getattr(epoch, key) or 0) > bound:
                return f"{key} is {value:.6g}, above {bound:g}"
    return None
