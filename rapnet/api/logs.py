"""Logged runs."""

from typing import TYPE_CHECKING

from rapnet.errors import InputError, name_some
from rapnet.journal.reader import Run, RunPath, open_run
from rapnet.protocol.config import victims
from rapnet.scenario.spec import Scenario

if TYPE_CHECKING:
    from rapnet.drivers.replay import Replay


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
