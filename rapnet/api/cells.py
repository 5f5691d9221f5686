"""A cell in this process: loading, solving and simulating it."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rapnet import limits
from rapnet.errors import InputError
from rapnet.journal.reader import RunPath
from rapnet.outcome import result as outcome
from rapnet.outcome.result import Result
from rapnet.scenario.load import Source, load_scenario
from rapnet.scenario.spec import Scenario

if TYPE_CHECKING:
    pass


def load(
    source: Source = "paper",
    *,
    capacity: float | None = None,
    faults: Iterable[str | Mapping[str, Any]] = (),
    seed: int | None = None,
    encoding: str | None = None,
    **protocol: Any,
) -> Scenario:
    """Read and check a scenario: a file, a built-in's name, a dictionary, or another `Scenario`.

    `faults` are added to the scenario's own. Other keywords replace `[protocol]` keys.
    """
    return load_scenario(source, {"capacity": capacity, "seed": seed} | protocol, faults, encoding)


def solve(scenario: Source = "paper") -> Result:
    """The optimum of each epoch, computed centrally."""
    return outcome.solve(checked(scenario))


def simulate(
    scenario: Source = "paper",
    *,
    log_dir: RunPath | None = None,
    processes: int | None = None,
    pace: float = 0.0,
) -> Result:
    """Run the protocol in this process, in virtual time. Logs are kept only given a `log_dir`."""
    from rapnet.drivers import simulator

    folder = None if log_dir is None else Path(log_dir)
    return simulator.simulate(
        checked(scenario), folder, positive(processes, "processes"), paced(pace)
    )


def checked(source: Source) -> Scenario:
    return source if isinstance(source, Scenario) else load(source)


def paced(pace: float) -> float:
    if not 0 <= pace <= limits.PACE:
        raise InputError(f"pace must be from 0 to {limits.PACE:,} seconds, not {pace:g}")
    return float(pace)


def positive(count: int | None, what: str) -> int | None:
    if count is not None and count < 1:
        raise InputError(f"{what} must be at least 1, not {count}")
    return count
