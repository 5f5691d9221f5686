"""Logged runs."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rapnet.errors import InputError, RapnetError, name_some
from rapnet.journal.reader import Run, RunPath, open_run
from rapnet.model.utility import Utility
from rapnet.outcome.result import Result
from rapnet.protocol.config import victims
from rapnet.protocol.rules.base import Rule
from rapnet.scenario.spec import Scenario

if TYPE_CHECKING:
    from rapnet.drivers.replay import Replay


def replay(
    *paths: RunPath | Result,
    log_dir: RunPath = "logs",
    until: int | None = None,
    epoch: int = 1,
    tolerance: float | None = None,
    plugins: Iterable[type] = (),
) -> "Replay":
    """Run logged nodes again and compare every output. With no path or result, take the latest run.

    `until` stops after that round of `epoch`, and fills in the `states` of the answer. `plugins`
    are the run's own rule and utility classes, if they are not installed.
    """
    from rapnet.drivers import replay as driver

    limit = None if until is None else (int(epoch), int(until))
    with _opened(paths, log_dir, plugins) as run:
        return driver.replay(run, limit, None if tolerance is None else float(tolerance))


def report(
    *paths: RunPath | Result,
    out: RunPath | None = None,
    log_dir: RunPath = "logs",
    ues: Sequence[str] = (),
    plugins: Iterable[type] = (),
) -> Path:
    """Write a run as one HTML page, by default into its folder, and return the page's path."""
    from rapnet.views.report import write_report

    known = [own for path in paths if isinstance(path, Result) for own in path.origin.plugins]
    if out is None and any(isinstance(path, Result) and not path.log for path in paths):
        out = "report.html"
    with _opened(paths, log_dir, [*plugins, *known]) as run:
        return write_report(run, None if out is None else Path(out), ues)[0]


@contextmanager
def _opened(
    paths: Sequence[RunPath | Result], log_dir: RunPath, plugins: Iterable[type]
) -> Iterator[Run]:
    from tempfile import TemporaryDirectory

    classes = tuple(type(own) if isinstance(own, Utility) else own for own in plugins)
    for own in classes:
        if not (isinstance(own, type) and issubclass(own, Rule | Utility)):
            raise InputError(f"plugins must subclass rapnet.Rule or rapnet.Utility, unlike {own!r}")
    with TemporaryDirectory() as scratch:
        places = [_logs_of(x, Path(scratch)) if isinstance(x, Result) else x for x in paths]
        yield open_run(places, log_dir, classes)


def _logs_of(result: Result, scratch: Path) -> str:
    """A simulation that kept no logs is run again, since it always goes the same way."""
    if result.log:
        return result.log
    if result.origin.simulate is None:
        raise InputError("this result has no logs; only simulate and run give a run to look into")
    again = result.origin.simulate(scratch)
    if (again.epochs, again.messages) != (result.epochs, result.messages):
        raise RapnetError(
            "the result kept no logs, and simulating it again gave another, "
            "so a rule or a utility does not give the same outputs for the same inputs"
        )
    return str(again.log)


def logged_scenario(logged: Run) -> tuple[Scenario, int]:
    """A logged run's scenario, faults and seed, and the `processes` that pack it the same way."""
    from rapnet.journal.shares import scenario_of

    logs = logged.logs
    if logs[0].config.terms.serve:
        raise InputError(
            "a serving run cannot be run again live, since its UEs came and went by hand, at times "
            "that no scenario holds; leave out --live to check it against its logs"
        )
    scenario = scenario_of(logged)
    missing = set(logs[0].config.terms.expected).difference(scenario.names)
    if not logged.has_enodeb or missing or not scenario.ues:
        lacking = (name_some(sorted(missing)) or "UEs") if logged.has_enodeb else "the eNodeB"
        raise InputError(f"a live replay needs every node's log, and has none for {lacking}")
    return scenario, len(
        {log.header.node for log in logs if log.role == "ue"} - victims(scenario)
    ) or 1
