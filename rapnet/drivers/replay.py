"""Feeding each node's logged inputs to a fresh state machine, and checking what comes out."""

import math
from collections import deque
from typing import Any

from msgspec import Struct, to_builtins

from rapnet.journal.format import DRIVER_EVENTS, INPUT_EVENTS, LOG_FORMAT, NEWER_FIELDS, platform
from rapnet.journal.reader import Line, Log, Run
from rapnet.outcome.result import Result
from rapnet.outcome.tally import Tally, scenario_of
from rapnet.protocol.machine import Input, Machine, Note, Output
from rapnet.protocol.messages import Bye, Message, Stop
from rapnet.protocol.nodes import build_machine

FOREIGN_TOLERANCE = 1e-9  # for logs from a platform whose exp and log round differently


class Divergence(Struct):
    node: str
    file: str
    line: int
    epoch: int
    round: int
    clock: int
    field: str
    logged: Any
    replayed: Any

    def __str__(self) -> str:
        return (
            f"{self.node} diverges in round {self.round} of epoch {self.epoch}, at {self.field}: "
            f"the log has {self.logged!r}, replay gives {self.replayed!r} "
            f"({self.file}, line {self.line})"
        )


class Replay(Struct, kw_only=True):
    divergence: Divergence | None
    outputs: int  # how many were compared
    tolerance: float  # 0 where the comparison was exact
    incomplete: list[str]  # files that end before their node did
    result: Result | None  # needs the eNodeB's log
    states: dict[str, Any]  # of each node, where the replay of its log ended
    warnings: list[str]

    @property
    def matches(self) -> bool:
        return self.divergence is None


def replay(
    run: Run, until: tuple[int, int] | None = None, tolerance: float | None = None
) -> Replay:
    """Replay every log, to its end or `until` an (epoch, round) is over."""
    tally = Tally()
    nodes = [_NodeReplay(log, tolerance) for log in run.logs]
    for node in nodes:
        node.run(tally, until)
    divergences = [node.divergence for node in nodes if node.divergence]
    result = None
    if not divergences and until is None and run.has_enodeb:
        result = tally.result(scenario_of(run), str(run.path))
    torn = [f"{log.path} ends in half a line, which was left out" for log in run.logs if log.torn]
    return Replay(
        divergence=min(divergences, key=lambda found: found.clock, default=None),
        outputs=sum(node.outputs for node in nodes),
        tolerance=max(node.tolerance for node in nodes),
        incomplete=[node.log.path.name for node in nodes if node.incomplete],
        result=result,
        states={node.log.header.node: node.state for node in nodes if until},
        warnings=run.warnings + torn,
    )


class _NodeReplay:
    def __init__(self, log: Log, tolerance: float | None) -> None:
        self.log = log
        if tolerance is None:
            same = log.header.platform == platform(log.config)
            tolerance = 0.0 if same else FOREIGN_TOLERANCE
        self.tolerance = tolerance
        self.outputs = 0
        self.divergence: Divergence | None = None
        self.incomplete = False
        self.state: dict[str, Any] = {}

    def run(self, tally: Tally, until: tuple[int, int] | None) -> None:
        machine = build_machine(self.log.config)
        expected: deque[Output] = deque()
        for line in self.log.lines():
            tally.add_line(line)
            event = line.record.event
            if event in INPUT_EVENTS and not expected:
                given = _input_of(line)
                if until and _is_past(machine, given, until):
                    break
                expected.extend(machine.step(line.record.t, given))
            elif event not in DRIVER_EVENTS:
                self._compare(line, expected.popleft() if expected else None)
                if self.divergence:
                    break
        else:
            self.incomplete = bool(expected) or not machine.finished
        if until:
            self.state = machine.snapshot()

    def _compare(self, line: Line, output: Output | None) -> None:
        self.outputs += 1
        record = line.record
        logged: Any = record.event
        replayed: Any = "send" if isinstance(output, Message) else output and output.event
        name = "event"
        if logged == replayed and isinstance(output, Message):
            message = line.message()
            output.clock = message.clock  # the driver's, not the machine's
            if message == output:
                return
            name, logged, replayed = message.kind, to_builtins(message), to_builtins(output)
        elif logged == replayed and isinstance(output, Note):
            name, logged, replayed = output.event, line.details(), output.details
            if self.log.header.format < LOG_FORMAT:  # a later format may say more of a decision
                replayed = {k: v for k, v in replayed.items() if k not in NEWER_FIELDS}
            if (record.epoch, record.round) != (output.epoch, output.round):
                logged = {"epoch": record.epoch, "round": record.round}
                replayed = {"epoch": output.epoch, "round": output.round}
        if found := first_difference(logged, replayed, self.tolerance, name):
            place = output or record
            self.divergence = Divergence(
                record.node, self.log.path.name, line.number, place.epoch, place.round,
                record.clock, *found,
            )  # fmt: skip


def _input_of(line: Line) -> Input:
    match line.record.event:
        case "start" | "timer" | "interrupt" as signal:
            return signal
    return line.message()


def _is_past(machine: Machine, given: Input, until: tuple[int, int]) -> bool:
    if (machine.epoch, machine.round) > until:
        return True
    if isinstance(given, str) or given.from_ue:
        return False
    epoch, round_ = given.epoch, given.round
    if isinstance(given, Stop | Bye):  # these follow the round whose number they carry
        round_ += 1
    return (epoch, round_) > until


def first_difference(
    one: Any, other: Any, tolerance: float, path: str
) -> tuple[str, Any, Any] | None:
    """The first place at which two JSON values differ, with what each has there."""
    if one == other:
        return None
    if isinstance(one, dict) and isinstance(other, dict):
        pairs = ((one.get(key), other.get(key), f"{path}.{key}") for key in one | other)
    elif isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
        pairs = ((item, other[i], f"{path}[{i}]") for i, item in enumerate(one))
    elif isinstance(one, float) and isinstance(other, float):
        close = math.isclose(one, other, rel_tol=tolerance, abs_tol=tolerance * 1e-3)
        return None if close else (path, one, other)
    else:
        return path, one, other
    return next(filter(None, (first_difference(a, b, tolerance, p) for a, b, p in pairs)), None)
