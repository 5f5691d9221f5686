"""The commands that make many runs: sweep, figures and explore."""

import shlex
import sys
import time
from argparse import Namespace
from contextlib import closing
from functools import partial
from pathlib import Path

from rapnet.api import campaigns
from rapnet.checks.base import Violation
from rapnet.cli.common import pairs, print_json, say, scenario_from, warn
from rapnet.cli.show import progress_bar, status_line
from rapnet.errors import InputError, RapnetError, counted, printable
from rapnet.experiments import explore as explorer
from rapnet.experiments.output import open_output
from rapnet.experiments.sweep import Sweep, breakdown_of, parse_values
from rapnet.scenario.fields import canonical
from rapnet.version import __version__


def sweep(args: Namespace) -> int:
    vary = _varied(args.vary)
    scenario = scenario_from(args, {key: vary[key][0] for key in vary.keys() & {"capacity"}})
    grid = Sweep(scenario, vary, args.seeds, "--vary")
    if args.out and args.out.exists() and _same_file(args.out, args.scenario):
        raise InputError(f"{args.out} is the scenario; choose another name for the output")
    workers = campaigns.workers(
        scenario, args.jobs, None, args.scheduler, bus=args.bus, notify=_note
    )
    identity = grid.fingerprints()
    identity |= {"--rows": args.rows, "--bus": str(args.bus), "version of rapnet": __version__}
    breakdowns: list[str] = []
    with open_output(args.out, identity, args.resume, _note) as output:
        earlier = output.runs
        runs = grid.rows(campaigns.runner(args.bus, args.log_dir), args.rows, workers, earlier)
        quiet = not args.out and sys.stdout.isatty()
        try:
            with closing(runs), progress_bar("runs", grid.size - earlier, wanted=not quiet) as tick:
                for rows in runs:
                    output.add(rows)
                    breakdowns += filter(None, [breakdown_of(rows)])
                    tick()
        except (KeyboardInterrupt, RapnetError):
            if args.out and output.runs > earlier:
                _note(f"{output.runs:,} of {grid.size:,} runs are saved; add --resume to go on.")
            raise
    where = f" to {args.out}" if args.out else ""
    summary = f"Wrote {counted(output.rows, 'row')}{where} from {counted(grid.size, 'run')}"
    summary += f", of which {earlier:,} had been done." if earlier else "."
    if output.troubled:
        summary += f" {output.troubled:,} did not end ok; see the status column."
    say(summary)
    if breakdowns:
        warn([campaigns.breakdown_warning(breakdowns)])
    return 0


def _varied(given: list[str]) -> dict[str, list[str]]:
    """A key that is given again gets its later values, as with every option."""
    return {canonical(key): parse_values(text) for key, text in pairs("--vary", given).items()}


def _same_file(out: Path, scenario: str | None) -> bool:
    return scenario is not None and Path(scenario).is_file() and out.samefile(scenario)


def _note(text: str) -> None:
    say(f"note: {text}")


def figures(args: Namespace) -> int:
    from rapnet.experiments.figures import draw_figures

    scenario = scenario_from(args)
    timeline = scenario if scenario.events else None
    if args.scenario in (None, "paper"):
        timeline = scenario_from(Namespace(**vars(args) | {"scenario": "paper-timeline"}))
    run = campaigns.runner(not args.simulate, args.log_dir)
    with status_line() as show:
        show("running the protocol and drawing")
        paths = []
        for path in draw_figures(scenario, timeline, run, args.out, args.format):
            paths.append(path)
            show(f"{counted(len(paths), 'figure')} drawn")
    print(printable("\n".join(map(str, paths))))
    if timeline is None:
        say("note: The scenario has no events, so there is no figure of rates over time.")
    return 0


def explore(args: Namespace) -> int:
    scenario = scenario_from(args)
    bounds = {"gap": args.max_gap, "rounds": args.max_rounds, "seconds": args.max_seconds}
    check = None if set(bounds.values()) == {None} else partial(explorer.check_bounds, bounds)
    workers = campaigns.workers(scenario, args.jobs, None, args.scheduler, notify=_note)
    began = time.monotonic()
    with progress_bar("schedules", args.schedules) as advance:
        found = explorer.explore(scenario, args.schedules, workers, check, advance)
    failure = found.failure
    command = failure and _reproduction(args, failure)
    if args.json:
        status = "failed" if failure else "ok"
        violations = [Violation(failure.invariant, failure.detail)] if failure else []
        print_json(
            {"status": status, "violations": violations, "exploration": found, "command": command}
        )
    elif failure:
        print(
            printable(f"Schedule {found.schedules:,} broke '{failure.invariant}': {failure.detail}")
        )
        shrunk = f"{counted(len(failure.found_with), 'fault')} to {len(failure.faults)}"
        print(printable(f"Shrunk from {shrunk}. To reproduce it:\n\n  {command}"))
    else:
        statuses = ", ".join(f"{count:,} {status}" for status, count in found.statuses.items())
        print(f"{counted(found.schedules, 'schedule')} broke no invariant: {statuses}.")
        print(f"Faults hit {counted(found.hits, 'message')}, in {time.monotonic() - began:.1f} s.")
    return 1 if failure else 0


def _reproduction(args: Namespace, failure: explorer.Failure) -> str:
    words = ["rapnet", "simulate", *filter(None, [args.scenario]), *["--serve"] * failure.serve]
    given = {key: [getattr(args, key)] for key in ("capacity", "rule", "encoding")}
    given |= {"set": args.set or [], "fault": [*(args.fault or ()), *failure.faults]}
    for key, values in (given | {"seed": [str(failure.seed)]}).items():
        words += [word for value in filter(None, values) for word in (f"--{key}", value)]
    return shlex.join(words)
