"""Every command's options and help."""

import math
import textwrap
from argparse import ArgumentParser, ArgumentTypeError, RawDescriptionHelpFormatter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rapnet.scenario.load import builtin_names
from rapnet.version import __version__

_EPILOG = """examples:
  rapnet run                               the paper's cell, on five real processes
  rapnet run --fault drop,message=bid,p=0.3
  rapnet replay                            verify the latest run from its logs
  rapnet COMMAND --help

exit codes: 0 done, 1 failed, 2 bad input, 3 done without a UE that was lost"""


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="rapnet",
        description="Emulate a cellular rate-allocation protocol on a real ZeroMQ bus.",
        epilog=_EPILOG,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"rapnet {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def group(module: str) -> "_Add":
        def add(name: str, job: str, *examples: str) -> ArgumentParser:
            command = commands.add_parser(
                name,
                help=job,
                description=textwrap.fill(f"{job[0].upper()}{job[1:]}.", 78),
                epilog="\n".join(["examples:", *(f"  rapnet {name} {x}" for x in examples)]),
                formatter_class=RawDescriptionHelpFormatter,
                allow_abbrev=False,  # or a new option could break a script's abbreviation
            )
            command.set_defaults(module=module)
            return command

        return add

    _cell_commands(group("cells"))
    _node_commands(group("nodes"))
    _log_commands(group("logs"))
    _experiment_commands(group("experiments"))
    return parser


_Add = Callable[..., ArgumentParser]


def _cell_commands(add: _Add) -> None:
    run = add(
        "run",
        "start an eNodeB and UE processes, and print the allocation",
        "--capacity 55 --rule ladder",
        "cell.toml --fault drop,message=bid,p=0.2 --seed 7",
        "--hosts hosts.toml --install",
    )
    simulate = add(
        "simulate",
        "run the same protocol in one process, in virtual time",
        "lossy --seed 3",
        "--fault crash,ue=ue2,round=2",
    )
    for command in (run, simulate):
        _scenario(command)
        _output(command)
        _pace(command)
        _option(command, "--processes", "N", "pack the UEs into N processes", type=_at_least(1))
    _option(run, "--hosts", "FILE", "start the nodes on these hosts, through ssh", type=Path)
    _switch(run, "--install", "first install this rapnet on the hosts")
    _switch(run, "--insecure", "use no keys between hosts")

    solve = add("solve", "compute the optimum centrally", "cell.csv --capacity 80 --json")
    _scenario(solve)
    _output(solve, logs=False)

    init = add("init", "write a commented scenario to start from", "cell.toml", "--from large")
    init.add_argument("file", nargs="?", default="scenario.toml", help="default scenario.toml")
    init.add_argument("--from", dest="source", choices=builtin_names(), help="copy a built-in")


def _node_commands(add: _Add) -> None:
    enodeb = add(
        "enodeb",
        "run one eNodeB",
        "--bind tcp://127.0.0.1:5555",
        "--bind tcp://*:5555 --keys keys --count 20 --capacity 500",
        "--connect tcp://broker:5555 --keys keys --serve",
    )
    ue = add(
        "ue",
        "run one UE, or several in one process",
        "--name ue1 --connect tcp://127.0.0.1:5555",
        "large --shard 0/4 --connect tcp://node1:5555 --keys keys",
    )
    broker = add(
        "broker",
        "run the bus as a process of its own",
        "--bind tcp://127.0.0.1:5555 --fault drop,message=bid,p=0.3",
    )
    _scenario(enodeb)
    _scenario(ue)
    _faults(broker)
    place = enodeb.add_mutually_exclusive_group()
    for owner in (place, broker):
        _option(owner, "--bind", "ADDRESS", "default tcp://127.0.0.1:5555; port 0 picks a free one")
    _option(place, "--connect", "ADDRESS", "use the broker at this address")
    _option(ue, "--connect", "ADDRESS", "the eNodeB or broker; default tcp://127.0.0.1:5555")

    wait = enodeb.add_mutually_exclusive_group()
    _option(wait, "--expect", "NAME,...", "wait for these UEs, not the scenario's", action="append")
    _option(wait, "--count", "N", "wait for N UEs of any names", type=_at_least(1))
    _switch(enodeb, "--serve", "stay up, and allocate again whenever the cell changes")
    _pace(enodeb)
    who = ue.add_mutually_exclusive_group()
    _option(who, "--name", "NAME", "a UE of the scenario; repeatable", action="append")
    _option(who, "--shard", "I/N", "share I (from 0) of N; default: the srun or mpirun rank")

    for command in (enodeb, broker):
        _option(command, "--publish-port", "N", "fix the second port", type=_port, default=0)
        _option(command, "--address-file", "FILE", "write the bound address here", type=Path)
    for command in (enodeb, ue, broker):
        _option(command, "--keys", "PATH", "a key file or folder from rapnet keygen", type=Path)
        _switch(command, "--insecure", "do without keys; needed to bind beyond loopback")
        _option(command, "--run-name", "NAME", "log into this folder, which nodes can share")
        _output(command, json=command is not broker)

    keygen = add("keygen", "make keys for nodes started by hand", "cell.toml", "large --shards 4")
    _scenario(keygen, faults=False)
    _option(keygen, "--out", "DIR", "default keys", short="-o", type=Path, default=Path("keys"))
    split = keygen.add_mutually_exclusive_group()
    _option(split, "--shards", "N", "a key per shard, not per UE", type=_at_least(1))
    _option(
        split, "--name", "NAME,...", "a key for these UEs together; repeatable", action="append"
    )


def _log_commands(add: _Add) -> None:
    replay = add(
        "replay",
        "run a logged run again, and verify every output",
        "",
        "logs/latest --until 3",
        "logs/latest/ue2.jsonl",
    )
    trace = add(
        "trace",
        "show all nodes' logs in causal order",
        "--ue ue2 --round 3-5",
        "--message bid --message fault",
        "--summary",
    )
    report = add("report", "write a run as one HTML page", "logs/latest -o report.html")
    for command in (replay, trace, report):
        about = "a run's folder or log files; default: the latest run"
        command.add_argument("runs", nargs="*", metavar="RUN", help=about)
        _output(command, json=command is not report)

    mode = replay.add_mutually_exclusive_group()
    _option(mode, "--until", "ROUND", "show each node's state after it", type=_at_least(0))
    _switch(mode, "--live", "run it again over real sockets, with the same faults")
    _option(replay, "--epoch", "N", "the epoch of --until", type=_at_least(1), default=1)
    _option(replay, "--tolerance", "X", "relative; default 0 on the log's platform", type=_amount)

    _option(trace, "--ue", "NAME", "only what concerns this UE; repeatable", action="append")
    _option(trace, "--round", "N[-M]", "only these rounds", type=_span)
    _option(trace, "--epoch", "N", "only this epoch", type=_at_least(1))
    _option(trace, "--message", "TYPE", "only this message or event; repeatable", action="append")
    _switch(trace, "--summary", "a line for each round")
    _switch(trace, "--follow", "keep reading a run that is under way")

    _option(
        report, "--out", "FILE", "default report.html in the run's folder", short="-o", type=Path
    )
    _option(report, "--ue", "NAME", "be sure to hold this UE's messages", action="append")

    diff = add("diff", "show where two runs part, and how their results differ", "logs/A logs/B")
    diff.add_argument("a", metavar="A", help="a run's folder")
    diff.add_argument("b", metavar="B", help="another")
    _switch(diff, "--exit-code", "exit 1 if the results differ")
    _output(diff)


def _experiment_commands(add: _Add) -> None:
    sweep = add(
        "sweep",
        "run a grid of settings and seeds, and write tidy CSV",
        "--vary capacity=5:200:5 --vary rule=paper,ladder -o rates.csv",
        "--fault drop,message=bid --vary p=0:0.5:0.1 --seeds 20 --rows epoch",
    )
    figures = add(
        "figures",
        "draw the paper's figures and two more, with their data",
        "",
        "cell.toml --format pdf -o plots",
    )
    explore = add(
        "explore",
        "check invariants under many fault schedules, and shrink a failure",
        "--rule ladder --schedules 10000",
        "--set on_missing=stale --max-gap 0.5",
    )
    for command in (sweep, figures, explore):
        _scenario(command)
        _output(command, json=command is explore, logs=command is not explore)

    about = "capacity, a protocol key or a fault's p: a,b,c or FIRST:LAST:STEP; repeatable"
    _option(sweep, "--vary", "KEY=VALUES", about, action="append", default=[])
    _option(sweep, "--seeds", "N", "runs at each point", type=_at_least(1), default=1)
    sweep.add_argument("--rows", choices=("epoch", "ue", "app"), default="ue", help="default ue")
    _switch(sweep, "--bus", "use real processes, not the simulator")
    _option(sweep, "--out", "FILE", "default: standard output", short="-o", type=Path)

    figures.add_argument("--format", choices=("png", "pdf"), default="png", help="default png")
    _switch(figures, "--simulate", "use the simulator, not real processes")
    _option(figures, "--out", "DIR", "default figures", short="-o", type=Path, default="figures")

    _option(explore, "--schedules", "N", "default 1000", type=_at_least(1), default=1000)
    _option(explore, "--jobs", "N", "processes; default up to one a core", type=_at_least(1, 256))
    _option(explore, "--max-gap", "X", "fail beyond this distance from the optimum", type=_amount)
    _option(explore, "--max-rounds", "N", "fail if an epoch takes more rounds", type=_at_least(0))
    _option(explore, "--max-seconds", "S", "fail if an epoch takes longer", type=_amount)


# Options that several commands share


def _scenario(command: ArgumentParser, *, faults: bool = True) -> None:
    about = f"a TOML, JSON or CSV file, or one of {', '.join(builtin_names())}; default paper"
    command.add_argument("scenario", nargs="?", metavar="SCENARIO", help=about)
    _option(command, "--capacity", "R", "replace the scenario's capacity")
    _option(command, "--rule", "RULE", "paper, ladder, or a plugin's")
    _option(command, "--set", "KEY=VALUE", "a [protocol] key; repeatable", action="append")
    _option(command, "--encoding", "NAME", "the code page of files that are not Unicode")
    if faults:
        _faults(command)


def _faults(command: ArgumentParser) -> None:
    _option(command, "--fault", "SPEC", "as in drop,message=bid,p=0.2; repeatable", action="append")
    _option(command, "--seed", "N", "decides which messages the faults hit")


def _output(command: ArgumentParser, *, json: bool = True, logs: bool = True) -> None:
    if logs:
        _option(
            command, "--log-dir", "DIR", "where runs go; default logs", type=Path, default="logs"
        )
    if json:
        _switch(command, "--json", "print JSON")


def _pace(command: ArgumentParser) -> None:
    about = "seconds per unit of event time; default 0, back to back"
    _option(command, "--pace", "S", about, type=_amount, default=0.0)


def _option(owner: Any, flag: str, value: str, about: str, short: str = "", **more: Any) -> None:
    owner.add_argument(*filter(None, (short, flag)), metavar=value, help=about, **more)


def _switch(owner: Any, flag: str, about: str) -> None:
    owner.add_argument(flag, action="store_true", help=about)


def _at_least(least: int, most: int = 10**9) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not (text.isdecimal() and len(text) < 20 and least <= int(text) <= most):
            raise ArgumentTypeError(
                f"must be a whole number from {least} to {most:,}, not {text!r}"
            )
        return int(text)

    return whole_number


_port = _at_least(0, 65535)


def _amount(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value <= 1e18:
        raise ArgumentTypeError(f"must be a finite number of at least 0, not {text!r}")
    return value


def _span(text: str) -> range:
    first, dash, last = text.partition("-")
    return range(_at_least(0)(first), _at_least(0)(last if dash else first) + 1)
