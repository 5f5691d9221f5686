"""Large cells, beside release 0.1.0."""

import compileall
import json
import random
import shutil
import sys
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

from cells import differing_cell, saved
from measure import RAPNET, interleaved, measure, report
from release import unpack_release

import rapnet
from rapnet.garbage import collecting_seldom
from rapnet.journal.reader import open_run
from rapnet.outcome.verdict import read_result


class Ran(NamedTuple):
    seconds: float
    memory: float  # MB, as are the logs
    logs: float
    result: dict
    enodeb: tuple  # its own memory and log


@cache
def release():
    folder = unpack_release(Path("release").absolute())
    compileall.compile_dir(folder, quiet=1)
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "rapnet"]


def run(program, cell, *options, memory=False):
    shutil.rmtree("logs", ignore_errors=True)
    done = measure([*program, "run", cell, "--json", *options], memory=memory)
    result = json.loads(done.output)
    logs = sum(path.stat().st_size for path in Path(result["log"]).iterdir()) / 1e6
    log = Path(result["log"], "enodeb.jsonl")
    with log.open() as file:
        enodeb = done.peaks.get(json.loads(file.readline())["pid"]), log.stat().st_size / 1e6
    return Ran(done.seconds, done.megabytes, logs, result, enodeb)


def against_release(what, own, old, own_logs, old_logs, factor):
    value = f"{own:.3g} s against {old:.3g} s in 0.1.0: {old / own:.1f}"
    yield report(what, value, f"at least {factor}", old >= factor * own)
    value = f"{own_logs:.3g} MB of logs against {old_logs:,.1f} MB: {own_logs / old_logs:.2f}"
    yield report(what, value, "at most 0.5", own_logs <= old_logs / 2)


def checking(what, cell, ran):
    scenario = rapnet.load(cell)
    began = time.perf_counter()
    with collecting_seldom():
        result = read_result(open_run([ran.result["log"]]), scenario)
    seconds = time.perf_counter() - began
    value = f"checks and result {seconds:.1f} s of {ran.seconds:.1f} s: {seconds / ran.seconds:.2f}"
    return report(what, value, "at most 0.25", result.status == "ok" and seconds <= ran.seconds / 4)


def scale():
    small, middle = (run(RAPNET, saved(differing_cell(n)), memory=True) for n in (1000, 10_000))
    (epoch,) = middle.result["epochs"]
    exact = epoch["gap"] <= 1e-7 * epoch["capacity"] and len(epoch["ues"]) == 10_000
    value = f"{epoch['rounds']} rounds, {epoch['gap']:.0e} from the optimum"
    yield report("10,000 UEs", value, "at most 8 rounds", exact and epoch["rounds"] <= 8)
    value = "{:.1f} s, {:.0f} MB of memory, {:.0f} MB of logs".format(*middle)
    yield report("10,000 UEs", value, "about 10 s, 1 GB", middle[0] <= 11 and middle[1] <= 1100)
    for ues, factor in ((20_000, 3), (100_000, 4)):
        cell, what = saved(differing_cell(ues)), f"{ues:,} UEs, whole command"
        old, own = run(release(), cell), run(RAPNET, cell)
        yield from against_release(what, own.seconds, old.seconds, own.logs, old.logs, factor)
        retries = own.result["retries"]
        value = f"{retries:,} retries against {old.result['retries']:,}"
        yield report(what, value, "no retry", not retries)
        yield checking(what, cell, own)
    large = run(RAPNET, cell, memory=True)  # watching the memory costs time
    for what, little, big in (
        ("1,000 to 10,000", small, middle),
        ("10,000 to 100,000", middle, large),
    ):
        growth = [after / before for after, before in zip(big[:3], little[:3], strict=True)]
        value = "time {:.1f}, memory {:.1f}, logs {:.1f}".format(*growth)
        yield report(f"Growth from {what} UEs", value, "at most 12", max(growth) <= 12)
    memory, log = ((b - a) / 90 for b, a in zip(large.enodeb, middle.enodeb, strict=True))
    (epoch,) = large.result["epochs"]
    each_bid = epoch["seconds"] / epoch["rounds"] / 100_000 * 1e6
    value = f"{each_bid:.0f} us a bid, {memory:.1f} kB of memory, {log:.1f} kB of log"
    yield report("What one more UE costs the eNodeB", value, "", None)
    value = f"{large.memory:,.0f} MB of memory, {epoch['rounds']} rounds"
    yield report("100,000 UEs", value, "", None)


def further_allocations(count=30):
    cell = differing_cell(1000)
    Path("one.json").write_text(json.dumps(cell))
    changes = [{"time": n + 1, "capacity": cell["capacity"] + 37 * (n + 1)} for n in range(count)]
    logs = {}

    def each(program):
        one, many = run(program, "one.json"), run(program, saved(cell | {"event": changes}))
        logs[program[0]] = (many.logs - one.logs) / count
        return (many.seconds - one.seconds) / count

    own, old = interleaved(3, lambda: each(RAPNET), lambda: each(release()))
    yield from against_release("1,000 UEs, each further allocation", own, old, *logs.values(), 3)


def pace():
    """Every UE's channel changes at every step."""
    chance, cell = random.Random(0), differing_cell(1000)
    rows = [f"{step / 4},{n},{chance.randint(5, 15)}" for step in range(241) for n in range(1000)]
    Path("channels.csv").write_text("\n".join(["t,ue,cqi", *rows]))
    for number, ue in enumerate(cell["ue"]):
        ue["trace"] = {"file": "channels.csv", "time": "t", "cqi": "cqi", "where": {"ue": number}}
    cell |= {"step": 0.25, "capacity": 10_000}
    epochs = run(RAPNET, saved(cell), "--pace", 1).result["epochs"]
    late = [epoch.get("late", 0) for epoch in epochs]
    value = f"{len(epochs)} epochs, the latest {max(late):.2f} s late, the last {late[-1]:.2f} s"
    yield report("1,000 UEs on a 250 ms trace", value, "within a step", max(late) < 0.25)
