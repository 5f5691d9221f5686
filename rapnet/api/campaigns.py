"""Many runs."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from rapnet.api.cells import checked, positive, simulate
from rapnet.api.processes import run
from rapnet.journal.reader import RunPath
from rapnet.outcome.result import Result
from rapnet.scenario.load import Source
from rapnet.scenario.spec import Scenario

if TYPE_CHECKING:
    from rapnet.experiments.explore import Exploration


def sweep(
    scenario: Source,
    vary: Mapping[str, Sequence[Any]],
    *,
    seeds: int = 1,
    rows: Literal["epoch", "ue", "app"] = "ue",
    bus: bool = False,
    log_dir: RunPath = "logs",
) -> list[dict[str, Any]]:
    """Run every combination of the values in `vary`, and return rows for `pandas.DataFrame`."""
    from rapnet.experiments.sweep import Sweep

    grid = Sweep(checked(scenario), vary, positive(seeds, "seeds") or 1)
    return [dict(row) for own in grid.rows(runner(bus, log_dir), rows) for row in own]


def explore(
    scenario: Source = "paper",
    *,
    schedules: int = 1000,
    check: Callable[[Result], str | None] | None = None,
) -> "Exploration":
    """Try seeded fault schedules against the invariants, and `check`, which says what is wrong."""
    from rapnet.experiments import explore as explorer

    return explorer.explore(checked(scenario), schedules, check)


def runner(bus: bool, log_dir: RunPath) -> Callable[[Scenario], Result]:
    return (lambda scenario: run(scenario, log_dir=log_dir)) if bus else simulate
