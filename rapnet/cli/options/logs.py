"""The options of the commands that read runs."""

from pathlib import Path

from rapnet.cli.options.shared import (
    AddCommand,
    amount,
    at_least,
    option,
    output_options,
    span,
    switch,
)


def declare(add: AddCommand) -> None:
    replay = add(
        "replay",
        "run a logged run again, and verify every output",
        "",
        "logs/latest --until 3",
        "logs/latest/ue2.jsonl",
    )
    replay.set_defaults(module="replay")
    explain = add("explain", "tell why a run went as it did", "", "logs/latest --json")
    trace = add(
        "trace",
        "show all nodes' logs in causal order",
        "--ue ue2 --round 3-5",
        "--message bid --message fault",
        "--summary",
    )
    report = add("report", "write a run as one HTML page", "logs/latest -o report.html")
    for command in (replay, explain, trace, report):
        about = "a run's folder or log files; default: the latest run"
        command.add_argument("runs", nargs="*", metavar="RUN", help=about)
        output_options(command, json=command is not report)

    mode = replay.add_mutually_exclusive_group()
    option(mode, "--until", "ROUND", "show each node's state after it", type=at_least(0))
    switch(mode, "--live", "run it again over real sockets, with the same faults")
    switch(replay, "--strict", "also exit 1 if a log is missing or cut short")
    option(replay, "--epoch", "N", "the epoch of --until", type=at_least(1), default=1)
    option(replay, "--tolerance", "X", "relative; default 0 on the log's platform", type=amount)

    option(trace, "--ue", "NAME", "only what concerns this UE; repeatable", action="append")
    option(trace, "--round", "N[-M]", "only these rounds", type=span)
    option(trace, "--epoch", "N", "only this epoch", type=at_least(1))
    option(trace, "--message", "TYPE", "only this message or event; repeatable", action="append")
    switch(trace, "--summary", "a line for each round")
    switch(trace, "--follow", "keep reading a run that is under way")

    option(
        report, "--out", "FILE", "default report.html in the run's folder", short="-o", type=Path
    )
    option(report, "--ue", "NAME", "be sure to hold this UE's messages", action="append")

    diff = add("diff", "show where two runs part, and how their results differ", "logs/A logs/B")
    diff.add_argument("a", metavar="A", help="a run's folder")
    diff.add_argument("b", metavar="B", help="another")
    switch(diff, "--exit-code", "exit 1 if the results differ")
    output_options(diff)
