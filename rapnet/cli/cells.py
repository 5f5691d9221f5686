"""The commands that take a whole cell: run, simulate, solve and init."""

import shlex
from argparse import Namespace
from pathlib import Path

from rapnet.api import cells, processes
from rapnet.cli.common import say, scenario_from
from rapnet.cli.show import finish, status_line
from rapnet.errors import InputError
from rapnet.scenario.load import BUILTIN, TEMPLATE


def run(args: Namespace) -> int:
    scenario = scenario_from(args)
    keys = ("log_dir", "processes", "pace", "hosts", "install", "insecure", "encoding")
    with status_line() as show:
        result = processes.run(
            scenario, **{key: getattr(args, key) for key in keys}, on_progress=show
        )
    return finish(result, args)


def simulate(args: Namespace) -> int:
    scenario = scenario_from(args)
    result = cells.simulate(
        scenario, log_dir=args.log_dir, processes=args.processes, pace=args.pace
    )
    return finish(result, args)


def solve(args: Namespace) -> int:
    return finish(cells.solve(scenario_from(args)), args)


def init(args: Namespace) -> int:
    source = BUILTIN / f"{args.source}.toml" if args.source else TEMPLATE
    if Path(args.file).suffix.lower() in (".json", ".csv", ".tsv"):
        raise InputError(f"{args.file}: the commented scenario is TOML; use a name ending in .toml")
    try:
        with Path(args.file).open("xb") as file:
            file.write(source.read_bytes())
    except FileExistsError:
        raise InputError(f"{args.file} already exists; choose another name") from None
    say(f"Wrote {args.file}. Edit it, then: rapnet run {shlex.quote(args.file)}")
    return 0
