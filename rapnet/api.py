"""The functions behind `import rapnet`, and behind the commands.

Each imports its machinery when called, so that a UE process loads none of it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from rapnet import limits
from rapnet.errors import InputError, name_some
from rapnet.journal.reader import Run, RunPath, open_run
from rapnet.outcome import result as outcome
from rapnet.outcome.result import Result
from rapnet.protocol.config import victims
from rapnet.scenario.load import Source, load_scenario
from rapnet.scenario.spec import Scenario

if TYPE_CHECKING:
    from rapnet.analysis.explore import Exploration
    from rapnet.drivers.replay import Replay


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
    return outcome.solve(_checked(scenario))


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
        _checked(scenario), folder, _positive(processes, "processes"), _paced(pace)
    )


def run(
    scenario: Source = "paper",
    *,
    log_dir: RunPath = "logs",
    processes: int | None = None,
    pace: float = 0.0,
    hosts: RunPath | None = None,
    install: bool = False,
    insecure: bool = False,
    encoding: str | None = None,
    on_progress: Callable[[str], None] = lambda text: None,
) -> Result:
    """Run the protocol with real processes and sockets, here or on the `hosts` of a host file."""
    from rapnet.launcher.launch import launch
    from rapnet.outcome.tally import read_result
    from rapnet.scenario.hosts import load_hosts

    scenario = _checked(scenario)
    if hosts is None and (install or insecure):
        raise InputError("--install and --insecure are for runs with --hosts")
    notices: list[str] = []
    launched = launch(
        scenario,
        Path(log_dir),
        None if hosts is None else load_hosts(Path(hosts), scenario.names, encoding, notices),
        processes=_positive(processes, "processes"),
        pace=_paced(pace),
        install=install,
        insecure=insecure,
        on_progress=on_progress,
    )
    result = read_result(open_run([launched.folder]), scenario)
    result.warnings[:0] = notices + launched.warnings
    if result.status == "failed" and launched.failure:
        result.reason = launched.failure
    return result


def replay(
    *paths: RunPath,
    log_dir: RunPath = "logs",
    until: int | None = None,
    epoch: int = 1,
    tolerance: float | None = None,
) -> "Replay":
    """Run logged nodes again and compare every output. With no path, take the latest run.

    `until` stops after that round of `epoch`, and fills in the `states` of the answer.
    """
    from rapnet.drivers import replay as driver

    limit = None if until is None else (epoch, until)
    return driver.replay(open_run(paths, log_dir), limit, tolerance)


def logged_scenario(logged: Run) -> tuple[Scenario, int]:
    """A logged run's scenario, faults and seed, and the `processes` that pack it the same way."""
    from rapnet.outcome.tally import scenario_of

    logs = logged.logs
    scenario = scenario_of(logged)
    missing = set(logs[0].config.terms.expected).difference(scenario.names)
    if not logged.has_enodeb or missing or not scenario.ues:
        lacking = (name_some(sorted(missing)) or "UEs") if logged.has_enodeb else "the eNodeB"
        raise InputError(f"a live replay needs every node's log, and has none for {lacking}")
    return scenario, len(
        {log.header.node for log in logs if log.role == "ue"} - victims(scenario)
    ) or 1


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
    from rapnet.analysis.sweep import Sweep

    grid = Sweep(_checked(scenario), vary, _positive(seeds, "seeds") or 1)
    return [dict(row) for own in grid.rows(runner(bus, log_dir), rows) for row in own]


def explore(
    scenario: Source = "paper",
    *,
    schedules: int = 1000,
    check: Callable[[Result], str | None] | None = None,
) -> "Exploration":
    """Try seeded fault schedules against the invariants, and `check`, which says what is wrong."""
    from rapnet.analysis import explore as explorer

    return explorer.explore(_checked(scenario), schedules, check)


def runner(bus: bool, log_dir: RunPath) -> Callable[[Scenario], Result]:
    return (lambda scenario: run(scenario, log_dir=log_dir)) if bus else simulate


def _checked(source: Source) -> Scenario:
    return source if isinstance(source, Scenario) else load(source)


def _paced(pace: float) -> float:
    if not 0 <= pace <= limits.PACE:
        raise InputError(f"pace must be from 0 to {limits.PACE:,} seconds, not {pace:g}")
    return float(pace)


def _positive(count: int | None, what: str) -> int | None:
    if count is not None and count < 1:
        raise InputError(f"{what} must be at least 1, not {count}")
    return count
