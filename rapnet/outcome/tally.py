"""Adding up the records of a run's nodes into its result."""

from collections import Counter
from typing import Any

from msgspec import Struct, convert, structs

from rapnet.errors import name_some
from rapnet.journal.reader import Line, Run
from rapnet.model.cell import UE, Case
from rapnet.model.optimum import optimum
from rapnet.model.utility import NonNegative
from rapnet.outcome.measures import measure
from rapnet.outcome.result import (
    AppResult,
    Epoch,
    Result,
    Status,
    UeResult,
    price_of,
    ue_result,
    warnings_about,
)
from rapnet.protocol.messages import Amount
from rapnet.scenario.fault import ENODEB
from rapnet.scenario.spec import Event, Scenario
from rapnet.scenario.timeline import ues_at


class Allocated(Struct):
    run: str
    cycle: int
    time: NonNegative
    capacity: NonNegative
    case: Case
    rule: str
    rounds: int
    seconds: float
    log_price: float | None
    stop_reason: str
    rates: dict[str, Amount]  # shares of the capacity, as are the targets
    targets: dict[str, Amount]
    lost: list[str]
    late: float | None = None


class Split(Struct, gc=False):
    ue: str
    run: str
    cycle: int
    time: float
    rate: float
    apps: list[AppResult]
    share: float | None = None
    efficiency: float = 1.0

    @property
    def granted(self) -> float:
        return self.rate if self.share is None else self.share


class Hit(Struct):
    kind: str
    fault: str
    type: str
    ue: str
    epoch: int
    round: int
    attempt: int
    sent: int  # the message's clock


class Retry(Struct):
    ues: list[str]


class _Sent(Struct, gc=False):
    bytes: int | None = None  # logs of format 1 do not say


class _Reject(Struct):
    count: int


class _Finished(Struct):
    status: str
    reason: str


class _Error(Struct):
    reason: str


_TALLIED: dict[str, type[Struct]] = {
    "allocated": Allocated,
    "split": Split,
    "send": _Sent,
    "fault": Hit,
    "retry": Retry,
    "reject": _Reject,
    "finished": _Finished,
    "error": _Error,
}


class Tally:
    def __init__(self) -> None:
        self.allocations: list[Allocated] = []
        self.splits: dict[tuple[str, int, str], Split] = {}  # by run, cycle and UE
        self.hits: Counter[tuple[str, str]] = Counter()  # by kind and fault
        self._messages = self._retries = self._rejected = 0
        self._bytes: int | None = 0
        self._ending: _Finished | None = None
        self._errors: dict[str, None] = {}

    def add_line(self, line: Line) -> None:
        record = line.record
        kind = _TALLIED.get(record.event)
        if record.event != "send" or line.log.role != "broker":
            self._add(record.event, record.node, kind and line.read(kind))

    def add_fields(self, node: str, event: str, fields: dict[str, Any]) -> None:
        kind = _TALLIED.get(event)
        self._add(event, node, kind and convert(fields, kind))

    def _add(self, event: str, node: str, details: object) -> None:
        match details:
            case _Sent(bytes=size):
                self._messages += 1
                self._bytes = None if size is None or self._bytes is None else self._bytes + size
            case None if event == "start" and node == ENODEB:  # a new one does it all again
                self.allocations, self._ending = [], None
            case None:
                pass
            case Hit():
                self.hits[details.kind, details.fault] += 1
            case Split():
                self.splits[details.run, details.cycle, details.ue] = details
            case Retry():
                self._retries += len(details.ues)
            case Allocated():
                self.allocations.append(details)
            case _Reject():
                self._rejected += details.count
            case _Finished() if node == ENODEB:
                self._ending = details
            case _Finished(status="refused") | _Error():
                self._errors[f"{node}: {details.reason}"] = None

    def result(self, scenario: Scenario, log: str | None = None) -> Result:
        """The result, with distances from the optimum as far as `scenario` knows the UEs."""
        epochs = [self.epoch(allocated, scenario) for allocated in self.allocations]
        warnings = [*self._errors, *warnings_about(epochs)]
        hits: Counter[str] = Counter()
        for (kind, _), count in self.hits.items():
            hits[kind] += count
        struck = {spec for _, spec in self.hits}
        if idle := [str(fault) for fault in scenario.faults if str(fault) not in struck]:
            warnings.append(f"No message was hit by {name_some([repr(spec) for spec in idle])}.")
        ending = self._ending or _Finished("failed", "the eNodeB did not finish the run")
        status: Status = "failed"
        if ending.status in ("ok", "degraded"):
            status = "ok" if ending.status == "ok" else "degraded"
        return Result(
            status=status,
            reason=ending.reason or None,
            log=log,
            epochs=epochs,
            messages=self._messages,
            bytes=self._bytes,
            retries=self._retries,
            hits=dict(sorted(hits.items())),
            rejected=self._rejected,
            warnings=warnings,
        )

    def epoch(self, allocated: Allocated, scenario: Scenario) -> Epoch:
        shares, untargeted = allocated.rates, scenario.protocol.untargeted
        # The eNodeB hears nothing of a UE that is out of range, but the result shows it.
        known = [
            ue
            for ue in ues_at(scenario, allocated.time)
            if ue.name in shares or not (ue.efficiency or ue.name in allocated.lost)
        ]
        by_name = {ue.name: ue for ue in known}
        whole = shares.keys() <= by_name.keys()
        rows = [self._row(allocated, n, by_name.get(n)) for n in (by_name if whole else shares)]
        gaps = []
        if whole:
            best = optimum(known, allocated.capacity, untargeted).shares
            for row, ue, share in zip(rows, known, best, strict=True):
                row.optimum = share * ue.efficiency
                gaps.append(abs(row.rate - row.optimum))
        owed = [row for row in rows if row.name in shares] if allocated.case == "ample" else []
        epoch = Epoch(
            time=allocated.time,
            capacity=allocated.capacity,
            case=allocated.case,
            rule=allocated.rule,
            rounds=allocated.rounds,
            seconds=allocated.seconds,
            price=price_of(allocated.log_price),
            log_price=allocated.log_price,
            stop_reason=allocated.stop_reason,
            gap=max(gaps, default=None),
            late=allocated.late,
            lost=allocated.lost,
            missed_targets=[row.name for row in owed if row.below_target],
            ues=rows,
        )
        if whole:
            measure(epoch, known, untargeted)
        return epoch

    def _row(self, allocated: Allocated, name: str, ue: UE | None) -> UeResult:
        if ue and name not in allocated.rates:
            return ue_result(ue, 0.0, [0.0] * len(ue.apps))
        split = self.splits.get((allocated.run, allocated.cycle, name))
        efficiency = split.efficiency if split else ue.efficiency if ue else None
        scale = 1.0 if efficiency is None else efficiency
        share, target = allocated.rates[name], allocated.targets.get(name)
        if target and scale != 1:  # the UE's own figure is free of the rounding in a share
            target = ue.target if ue else target * scale
        apps = split.apps if split else None
        return UeResult(name, share * scale, None, target, apps, share, efficiency)


def read_result(run: Run, scenario: Scenario | None = None) -> Result:
    tally = Tally()
    for log in run.logs:
        for line in log.lines():
            tally.add_line(line)
    return tally.result(scenario or scenario_of(run), str(run.path))


def scenario_of(run: Run) -> Scenario:
    """Put the nodes' shares together again. The eNodeB's, which comes first, sets the terms."""
    shares = [log.config for log in run.logs]
    first = [share for share in shares if share.role == "enodeb"][-1:] or shares
    ues: dict[str, UE | None] = dict.fromkeys(first[0].terms.expected)
    disputed = set()
    events: dict[Event, None] = {}
    for share in shares:
        for ue in share.scenario.ues:
            if ues.get(ue.name) not in (None, ue):  # restarted as a different UE
                disputed.add(ue.name)
            ues[ue.name] = ue
        events.update(dict.fromkeys(share.scenario.events))
    return structs.replace(
        first[0].scenario,
        ues=tuple(ue for name, ue in ues.items() if ue and name not in disputed),
        events=tuple(sorted(events, key=lambda event: event.time)),
        seed=next((s.scenario.seed for s in shares if s.scenario.faults), first[0].scenario.seed),
        faults=tuple({fault: None for share in shares for fault in share.scenario.faults}),
    )
