"""The commands that read runs: replay, trace, diff and report."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import Any, get_args

from msgspec import structs, to_builtins

from rapnet.api import logs
from rapnet.api.processes import run as run_processes
from rapnet.cli import show
from rapnet.cli.common import print_json, say, warn
from rapnet.errors import InputError, counted, name_some, printable, suggest
from rapnet.journal.format import EVENTS
from rapnet.journal.reader import Line, open_run
from rapnet.outcome.tally import read_result
from rapnet.scenario.fault import MessageType
from rapnet.views import trace as tracing
from rapnet.views.diff import Difference, compare
from rapnet.views.rounds import rounds

_MOST_ROWS = 40


def replay(args: Namespace) -> int:
    if args.live:
        return _replay_live(args)
    replayed = logs.replay(
        *args.runs,
        log_dir=args.log_dir,
        until=args.until,
        epoch=args.epoch,
        tolerance=args.tolerance,
    )
    result = replayed.result
    if args.json:  # a run's result, with the verdict of the replay beside it
        verdict = structs.asdict(replayed) | {"matches": replayed.matches}
        del verdict["result"]
        own = to_builtins(result) if result else {"status": "ok" if replayed.matches else "failed"}
        print_json(own | {"replay": verdict})
    elif result:
        show.print_result(result)
    else:
        _print_states(replayed.states)
    sys.stdout.flush()
    warn(replayed.warnings + (result.warnings if result else []))
    if replayed.incomplete:
        files = name_some(replayed.incomplete)
        warn([f"The log is incomplete, and was replayed as far as it goes: {files}."])
    if replayed.divergence:
        say(f"error: {replayed.divergence}")
        return 1
    how = f"to within {replayed.tolerance:g}" if replayed.tolerance else "exactly"
    say(f"Replay matches the log {how}: {counted(replayed.outputs, 'output')} compared.")
    return 0


def _replay_live(args: Namespace) -> int:
    logged = open_run(args.runs, args.log_dir)
    scenario, processes = logs.logged_scenario(logged)
    before = read_result(logged, scenario)
    pace = logged.logs[0].config.terms.pace
    with show.status_line() as status:
        again = run_processes(
            scenario, log_dir=args.log_dir, processes=processes, pace=pace, on_progress=status
        )
    code = show.finish(again, args)
    if [epoch.rates for epoch in again.epochs] == [epoch.rates for epoch in before.epochs]:
        say("The live run gave the logged rates exactly.")
        return code
    say(f"error: the live run gave other rates; see rapnet diff {logged.path} {again.log}")
    return 1


def _print_states(states: dict[str, Any]) -> None:
    for node, state in states.items():
        nested = state and all(isinstance(value, dict) for value in state.values())
        for name, own in list(state.items() if nested else [(node, state)])[:_MOST_ROWS]:
            print(printable(name))
            for key, value in (own or {"state": "no flag yet"}).items():
                print(printable(f"  {key:<12} {tracing.brief(value, digits=10)}"))


def trace(args: Namespace) -> int:
    run = open_run(args.runs, args.log_dir)
    types = [kind.lower() for given in args.message or () for kind in given.split(",")]
    known = (*get_args(MessageType), *EVENTS)
    for kind in types:
        if kind not in known:
            raise InputError(f"--message: {kind!r} is no message or event; {suggest(kind, known)}")
    for name in args.ue or ():
        if not any(name in log.ue_names or name in log.config.terms.expected for log in run.logs):
            warn([f"No log's header knows a UE named {name!r}."])
    wanted = tracing.Filter(args.ue or (), args.round, args.epoch, types)
    lines = tracing.follow(run) if args.follow else tracing.merged(run.logs)
    sys.stdout.reconfigure(line_buffering=args.follow)  # type: ignore[union-attr]
    if args.summary:
        shown = _print_summary(lines, wanted, args.json)
    else:
        shown = _print_lines(filter(wanted.admits, lines), tracing.beginning(run), args.json)
    if not shown:
        say("Nothing in the run matches.")
    warn(run.warnings + [f"{log.path} ends in half a line." for log in run.logs if log.torn])
    return 0


def _print_lines(lines: Iterable[Line], origin: float, as_json: bool) -> int:
    count, colour = 0, sys.stdout.isatty()
    for count, line in enumerate(lines, 1):
        if as_json:
            print(line.raw.decode(errors="replace").rstrip())
            continue
        if count == 1:
            print(tracing.HEADING)
        text = tracing.describe(line, origin)
        print(
            f"\x1b[31m{text}\x1b[0m" if colour and line.record.event in tracing.ALARMING else text
        )
    return count


def _print_summary(lines: Iterable[Line], wanted: tracing.Filter, as_json: bool) -> int:
    count = 0
    layout = "{:>5} {:>5} {:>12} {:>7} {:>7} {:>7} {:>7} {:>9}  {}"
    headings = "epoch round price bids clipped reused retries ms faults"
    chosen = (r for r in rounds(lines) if wanted.admits_round(r.epoch, r.round))
    for count, r in enumerate(chosen, 1):
        if as_json:
            print_json(r, one_line=True)
            continue
        if count == 1:
            print(layout.format(*headings.split()))
        hits = ", ".join(f"{number} {kind}" for kind, number in r.hits.items())
        counts = len(r.bids), r.clipped, len(r.reused), r.retries, f"{r.seconds * 1000:.2f}"
        print(layout.format(r.epoch, r.round, show.price_text(r.log_price), *counts, hits).rstrip())
    return count


def diff(args: Namespace) -> int:
    found = compare(*(open_run([path], args.log_dir) for path in (args.a, args.b)))
    if args.json:
        print_json(found)
    else:
        print(printable(f"A: {args.a}\nB: {args.b}"))
        _print_differences("Setup", "The setups are the same.", found.setup)
        for title, same, first in (
            ("First different fault", "Faults hit the same messages.", found.first_fault),
            ("First different price or bid", "Every price and bid is the same.", found.first_round),
        ):
            _print_differences(title, same, [first] if first else [])
        _print_differences("Result", "The results are the same, to the last bit.", found.results)
    return int(args.exit_code and not found.same_results)


def _print_differences(title: str, same: str, differences: list[Difference]) -> None:
    print()
    if not differences:
        print(same)
    rows = []
    for found in differences[:_MOST_ROWS]:
        numbers = isinstance(found.a, float) and isinstance(found.b, float)
        change = f"{found.b - found.a:+.3g}" if numbers else ""
        sides = ("-" if x is None else tracing.brief(x, digits=10) for x in (found.a, found.b))
        rows.append([found.what, *sides, change])
    show.print_table((title, "A", "B", "B - A"), rows)
    if len(differences) > _MOST_ROWS:
        print(f"... and {len(differences) - _MOST_ROWS:,} more, which --json lists")


def report(args: Namespace) -> int:
    from rapnet.views.report import render_report

    run = open_run(args.runs, args.log_dir)
    page = render_report(run, args.ue or ())
    path = args.out or (run.path if run.path.is_dir() else run.path.parent) / "report.html"
    path.write_text(page, encoding="utf-8")
    print(printable(str(path)))
    return 0
