"""Tables and progress for a person at a terminal."""

import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rapnet.cli.common import figure, print_json, say, warn
from rapnet.errors import counted, printable
from rapnet.outcome.result import Epoch, Result, UeResult

_MOST_UES = 40  # in one table; `--json` has them all
_SAMPLE = 10


def print_table(
    headings: Sequence[str], rows: Sequence[Sequence[str]], text_columns: Sequence[int] = (0,)
) -> None:
    """Print the columns that have something in them."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    used = [index for index in range(len(headings)) if any(row[index] for row in rows)]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index in used:
        justify = "left" if index in text_columns else "right"
        table.add_column(headings[index], justify=justify, overflow="fold")  # type: ignore[arg-type]
    for row in rows:
        table.add_row(*(Text(printable(row[index])) for index in used))  # Text: a name is no markup
    if used:
        Console(width=None if sys.stdout.isatty() else 1000).print(table)


def finish(result: Result, args: Namespace) -> int:
    """Print a result as the user asked for it, and return the exit code."""
    if args.json:
        print_json(result)
    else:
        print_result(result)
    sys.stdout.flush()
    warn(result.warnings)
    if result.status == "failed":
        say(f"error: {result.reason}")
    return result.exit_code


def print_epoch(epoch: Epoch, number: int | None) -> None:
    about = f"capacity {epoch.capacity:g}, {epoch.case} case"
    print(f"Epoch {number}, time {epoch.time:g}: {about}" if number else about.capitalize())
    print()
    ues = epoch.ues if len(epoch.ues) <= _MOST_UES else epoch.ues[:: len(epoch.ues) // _SAMPLE]
    headings = ("UE", "Rate", "Optimum", "Target", "Application", "Rate", "Utility")
    missed = set(epoch.missed_targets)
    print_table(headings, [row for ue in ues for row in _rows(ue, ue.name in missed)], (0, 4))
    if len(ues) < len(epoch.ues):
        print(f"A sample of {len(ues)} from {len(epoch.ues):,} UEs; --json lists them all")
    print()
    if epoch.rule:
        gap = "" if epoch.gap is None else f", at most {epoch.gap:.2g} from the optimum"
        rounds = f"{counted(epoch.rounds or 0, 'round')} ({epoch.seconds:.3g} s)"
        print(f"{epoch.rule.capitalize()} rule: {epoch.stop_reason} after {rounds}{gap}")
    elif epoch.log_price is not None:
        print(f"Optimal price: {price_text(epoch.log_price)}")
    if number:
        print()


def price_text(log_price: float) -> str:
    return f"{math.exp(log_price):.6g}" if abs(log_price) < 700 else f"e^{log_price:.6g}"


def _rows(ue: UeResult, missed: bool) -> Iterator[list[str]]:
    target = "" if ue.target is None else f"{'missed ' * missed}{ue.target:g}"
    own = [ue.name, figure(ue.rate), figure(ue.optimum), target]
    apps = [[app.name, figure(app.rate), f"{app.utility:.3f}"] for app in ue.apps or ()]
    for index, app in enumerate(apps or [[""] * 3]):
        yield [*([""] * len(own) if index else own), *app]


def print_result(result: Result) -> None:
    for number, epoch in enumerate(result.epochs, 1):
        print_epoch(epoch, number if len(result.epochs) > 1 else None)
    if result.messages is not None:
        counts = [counted(result.messages, "message")]
        counts.append(counted(result.retries or 0, "retry", "retries"))
        counts += [f"{count:,} hit by {kind}" for kind, count in (result.hits or {}).items()]
        counts += [f"{result.rejected:,} rejected"] if result.rejected else []
        print(f"Status {result.status}: {', '.join(counts)}")
    if result.log:
        print(printable(f"Logs: {result.log}"))


@contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    """A spinner with a changing text, on a terminal only."""
    if not sys.stderr.isatty():
        yield lambda text: None
        return
    from rich.console import Console

    with Console(stderr=True).status("starting") as status:
        yield status.update


@contextmanager
def progress_bar(what: str, total: int, *, wanted: bool = True) -> Iterator[Callable[[], None]]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not (wanted and sys.stderr.isatty()),
    ) as progress:
        task = progress.add_task(what, total=total)
        yield lambda: progress.advance(task)
