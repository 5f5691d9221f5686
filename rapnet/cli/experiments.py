"""The commands that make many runs: sweep, figures and explore."""

import os
import shlex
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial

from rapnet.api import campaigns
from rapnet.cli.common import pairs, print_json, say, scenario_from
from rapnet.cli.show import progress_bar, status_line
from rapnet.errors import counted, printable
from rapnet.experiments import explore as explorer
from rapnet.experiments.sweep import Sweep, parse_values
from rapnet.experiments.table import Row, write_csv

_SCHEDULES_WORTH_A_PROCESS = 250


def sweep(args: Namespace) -> int:
    vary = {key: parse_values(values) for key, values in pairs("--vary", args.vary).items()}
    scenario = scenario_from(args, {key: vary[key][0] for key in vary.keys() & {"capacity"}})
    grid = Sweep(scenario, vary, args.seeds)
    troubled = 0
    with (
        args.out.open("w", encoding="utf-8", newline="")
        if args.out
        else nullcontext(sys.stdout) as file,
        progress_bar("runs", grid.size, wanted=not file.isatty()) as advance,
    ):

        def rows() -> Iterator[Row]:
            nonlocal troubled
            for own in grid.rows(campaigns.runner(args.bus, args.log_dir), args.rows):
                troubled += own[0]["status"] != "ok"
                yield from own
                advance()

        count = write_csv(file, rows())
    note = f" {troubled:,} did not end ok; see the status column." if troubled else ""
    where = f" to {args.out}" if args.out else ""
    say(f"Wrote {counted(count, 'row')}{where} from {counted(grid.size, 'run')}.{note}")
    return 0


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
    check = partial(explorer.check_bounds, bounds)
    jobs = args.jobs or min(os.cpu_count() or 1, args.schedules // _SCHEDULES_WORTH_A_PROCESS)
    began = time.monotonic()
    with progress_bar("schedules", args.schedules) as advance:
        found = explorer.explore(scenario, args.schedules, check, advance, jobs)
    failure = found.failure
    command = failure and _reproduction(args, failure)
    if args.json:
        print_json(
            {"status": "failed" if failure else "ok", "exploration": found, "command": command}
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
    words = ["rapnet", "simulate", *filter(None, [args.scenario])]
    given = {key: [getattr(args, key)] for key in ("capacity", "rule", "encoding")}
    given |= {"set": args.set or [], "fault": [*(args.fault or ()), *failure.faults]}
    for key, values in (given | {"seed": [str(failure.seed)]}).items():
        words += [word for value in filter(None, values) for word in (f"--{key}", value)]
    return shlex.join(words)
