"""Adding up the records of a run's nodes into its result."""

from collections import Counter
from typing import Any

from msgspec import Struct, convert, structs

from rapnet.errors import name_some
from rapnet.journal.reader import Line, Run
from rapnet.model.cell import UE, Case
from rapnet.model.optimum import optimum
from rapnet.model.utility import NonNegative, Positive
from rapnet.outcome.result import (
    AppResult,
    Epoch,
    Result,
    Status,
    UeResult,
    price_of,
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
    capacity: Positive
    case: Case
    rule: str
    rounds: int
    seconds: float
    log_price: float | None
    stop_reason: str
    rates: dict[str, Amount]
    targets: dict[str, Amount]
    lost: list[str]


class Split(Struct, gc=False):
    ue: str
    run: str
    cycle: int
    time: float
    rate: float
    apps: list[AppResult]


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
            case None if event == "send":
                self._messages += 1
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
            retries=self._retries,
            hits=dict(sorted(hits.items())),
            rejected=self._rejected,
            warnings=warnings,
        )

    def epoch(self, allocated: Allocated, scenario: Scenario) -> Epoch:
        rates, targets = allocated.rates, allocated.targets
        known = [ue for ue in ues_at(scenario, allocated.time) if ue.name in rates]
        best: dict[str, float] = {}
        if len(known) == len(rates):
            solution = optimum(known, allocated.capacity, scenario.protocol.untargeted)
            best = {ue.name: rate for ue, rate in zip(known, solution.rates, strict=True)}
        ues = []
        for name in best or rates:
            split = self.splits.get((allocated.run, allocated.cycle, name))
            apps = split.apps if split else None
            ues.append(UeResult(name, rates[name], best.get(name), targets.get(name), apps))
        owed = ues if allocated.case == "ample" else []
        return Epoch(
            time=allocated.time,
            capacity=allocated.capacity,
            case=allocated.case,
            rule=allocated.rule,
            rounds=allocated.rounds,
            seconds=allocated.seconds,
            price=price_of(allocated.log_price),
            log_price=allocated.log_price,
            stop_reason=allocated.stop_reason,
            gap=max((abs(rates[name] - rate) for name, rate in best.items()), default=None),
            lost=allocated.lost,
            missed_targets=[ue.name for ue in owed if ue.rate < (ue.target or 0) * (1 - 1e-9)],
            ues=ues,
        )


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
