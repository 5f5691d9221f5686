"""From the rule's rates to the applications: nothing is added, changed or left out on the way."""

import math

from rapnet.checks.base import Checker, Findings
from rapnet.errors import name_some
from rapnet.journal.events import Allocated, Split
from rapnet.journal.history import Entry, Source
from rapnet.model.utility import ClosedForm
from rapnet.protocol.messages import Ack, Stop

GRANTS_FIT = "grants fit the capacity"
GRANTS_HELD = "each UE holds its grant"
SPLITS_MATCH = "each split matches its grant"


def overgranted(allocated: Allocated) -> str | None:
    granted = math.fsum(allocated.rates.values())
    if granted <= allocated.capacity:
        return None
    digits = 6 if granted > allocated.capacity * 1.001 else 17
    return (
        f"at time {allocated.time:g}, the {allocated.rule} rule granted {granted:.{digits}g} "
        f"of a capacity of {allocated.capacity:g}"
    )


class Allocations(Checker):
    """An eNodeB calls an allocation complete only once each UE has acknowledged its rate."""

    def __init__(self, findings: Findings) -> None:
        super().__init__(findings)
        self._sent: dict[tuple[str, int, str], float] = {}  # by run, cycle and UE
        self._acknowledged: dict[tuple[str, int, str], float | None] = {}

    def on_case(self, entry: Entry) -> None:
        run = entry.source.config.id
        self._sent = {key: rate for key, rate in self._sent.items() if key[0] != run}
        self._acknowledged = {k: rate for k, rate in self._acknowledged.items() if k[0] != run}

    def on_send(self, entry: Entry) -> None:
        if type(stop := entry.what) is Stop and entry.source.config.role == "enodeb":
            self._sent[stop.run, stop.cycle, stop.ue] = stop.rate

    def on_recv(self, entry: Entry) -> None:
        if type(ack := entry.what) is Ack and entry.source.config.role == "enodeb":
            key = ack.run, ack.cycle, ack.ue
            self._acknowledged[key] = self._sent.get(key)

    def on_allocated(self, entry: Entry) -> None:
        allocated: Allocated = entry.what
        if detail := overgranted(allocated):
            self.flag(GRANTS_FIT, detail, entry)
        acknowledged, run, cycle = self._acknowledged.get, allocated.run, allocated.cycle
        rates = allocated.rates.items()
        if wrong := [name for name, rate in rates if acknowledged((run, cycle, name)) != rate]:
            detail = f"at time {allocated.time:g}, {name_some(wrong)} did not acknowledge it"
            self.flag(GRANTS_HELD, detail, entry)


class Splits(Checker):
    """A UE acknowledges only what it has split, and splits just what it was granted."""

    def __init__(self, findings: Findings) -> None:
        super().__init__(findings)
        self._stops: dict[Source, dict[str, Stop]] = {}  # each UE's latest
        self._splits: dict[Source, dict[str, tuple[str, int, float]]] = {}

    def begin(self, source: Source) -> None:
        if source.config.role == "ue":
            self._stops[source], self._splits[source] = {}, {}

    def end(self, source: Source) -> None:
        self._stops.pop(source, None)
        self._splits.pop(source, None)

    def on_recv(self, entry: Entry) -> None:
        if type(stop := entry.what) is Stop and entry.source in self._stops:
            self._stops[entry.source][stop.ue] = stop

    def on_send(self, entry: Entry) -> None:
        if type(ack := entry.what) is Ack and entry.source in self._splits:
            held = self._splits[entry.source].get(ack.ue, ())
            if held[:2] != (ack.run, ack.cycle):
                self.flag(GRANTS_HELD, f"{ack.ue} acknowledged a rate that it did not take", entry)

    def on_split(self, entry: Entry) -> None:
        split: Split = entry.what
        splits = self._splits.get(entry.source, {})
        stop = self._stops.get(entry.source, {}).pop(split.ue, None)
        taken = split.run, split.cycle, split.granted
        # A UE whose lease is renewed after a lapse takes its last grant again.
        if taken not in (stop and (stop.run, stop.cycle, stop.rate), splits.get(split.ue)):
            granted = f"{stop.rate:.6g}" if stop else "nothing"
            detail = f"{split.ue} took {split.granted:.6g}, and was granted {granted}"
            self.flag(SPLITS_MATCH, detail, entry)
        splits[split.ue] = taken
        used, rate = math.fsum([app.rate for app in split.apps]), split.granted * split.efficiency
        if not (_is_near(used, rate) and _is_near(split.rate, rate)) and not (
            used < rate and _can_be_sated(entry.source, split.ue)
        ):
            detail = f"{split.ue} split a rate of {rate:.6g} into {used:.6g}"
            self.flag(SPLITS_MATCH, detail, entry)


def _is_near(one: float, other: float) -> bool:
    return math.isclose(one, other, abs_tol=1e-200)


def _can_be_sated(source: Source, name: str) -> bool:
    """A plug-in's utility may have no use for more, even at no price."""
    apps = (app for ue in source.config.scenario.ues if ue.name == name for app in ue.apps)
    return any(not isinstance(app.utility, ClosedForm) for app in apps)
