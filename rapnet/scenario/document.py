"""From the tables of the scenario format to a checked `Scenario`, and back."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any

from msgspec import Meta, Struct, structs, to_builtins

from rapnet import limits
from rapnet.errors import InputError, name_some, suggest
from rapnet.model.cell import UE, App
from rapnet.model.channel import CqiTable, efficiency_of_cqi
from rapnet.model.utility import Positive, PositiveRate, Rate, find_utility
from rapnet.scenario.fault import ENODEB, Fault
from rapnet.scenario.fault_syntax import read_fault
from rapnet.scenario.fields import Problems, canonical, fields_of, fill, rows_of, table_of
from rapnet.scenario.settings import Settings
from rapnet.scenario.spec import Event, Scenario
from rapnet.scenario.values import Cqi, Efficiency, Keyword, Weight


class _Top(Struct):
    capacity: PositiveRate
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0
    format: Annotated[int, Meta(ge=1, le=1)] = 1
    cqi_table: CqiTable = "64qam"


class _UeKeys(Struct):
    name: str
    weight: Annotated[Positive, Meta(extra={"percent": True})] = 1.0
    count: Annotated[int, Meta(ge=1, le=limits.UES)] = 1
    efficiency: Efficiency | None = None
    cqi: Cqi | None = None
    cqi_table: CqiTable | None = None


class _EventKeys(Event, frozen=True):
    cqi: Cqi | None = None


class _AppKeys(Struct):
    utility: Keyword
    name: str | None = None
    weight: Weight = 1.0
    target: Rate = 0.0


def from_document(raw: object, problems: Problems, *, whole: bool = True) -> Scenario:
    """Check a document. One that is not `whole` is a node's share, and may lack UEs."""
    table = table_of(raw, "", problems)
    top = fill(_Top, table, "", problems, others=("protocol", "ue", "event", "fault"))
    protocol = table_of(table.get("protocol", {}), "protocol", problems)
    settings = fill(Settings, protocol, "protocol", problems)
    cell = _Cell(problems, top.cqi_table if top else "64qam")
    for number, row in _numbered(table, "ue", problems):
        cell.add(row, number)
    if whole and not table.get("ue"):
        problems.add("ue", "there are no UEs; add a [[ue]] table with a [[ue.app]] under it")
    events = [
        event
        for number, row in _numbered(table, "event", problems)
        for event in cell.events(row, f"event {number}")
    ]
    events.sort(key=lambda event: event.time)
    _check_comings_and_goings(events, problems)
    faults = [
        read_fault(row, f"fault {number}", problems)
        for number, row in _numbered(table, "fault", problems)
    ]
    if whole:
        for fault in faults:
            cell.check_victim(fault)
    problems.check()
    assert top is not None and settings is not None
    return Scenario(
        top.capacity,
        tuple(cell.ues.values()),
        settings,
        tuple(events),
        tuple(filter(None, faults)),
        top.seed,
        cell.notices(),
    )


def to_document(scenario: Scenario) -> dict[str, Any]:
    def app_table(app: App) -> dict[str, Any]:
        own = {"name": app.name, "utility": app.shape, "weight": app.weight, "target": app.target}
        return own | structs.asdict(app.utility)

    def ue_table(ue: UE) -> dict[str, Any]:
        table = {"name": ue.name, "weight": ue.weight, "app": [app_table(app) for app in ue.apps]}
        return table if ue.efficiency == 1 else table | {"efficiency": ue.efficiency}

    return {
        "capacity": scenario.capacity,
        "seed": scenario.seed,
        "protocol": to_builtins(scenario.protocol),
        "ue": [ue_table(ue) for ue in scenario.ues],
        "event": to_builtins(scenario.events),
        "fault": to_builtins(scenario.faults),
    }


def _numbered(table: Mapping[str, Any], key: str, problems: Problems) -> Iterator[tuple[int, Any]]:
    return enumerate(rows_of(table.get(key, []), key, problems), 1)


def _place(kind: str, table: Mapping[str, Any], number: int) -> str:
    name = table.get("name")
    return f"{kind} {name[:60]!r}" if isinstance(name, str) else f"{kind} {number}"


def _check_comings_and_goings(events: list[Event], problems: Problems) -> None:
    last_joined: dict[str, bool] = {}
    for event in events:
        if name := event.join or event.leave:
            if last_joined.get(name) == bool(event.join):
                move = "joins" if event.join else "leaves"
                problems.add(f"event at time {event.time:g}", f"{name!r} {move} twice in a row")
            last_joined[name] = bool(event.join)


class _Cell:
    """The UEs read so far, against which names in events and faults are checked."""

    def __init__(self, problems: Problems, cqi_table: CqiTable) -> None:
        self._cqi_table = cqi_table
        self._own_tables: dict[str, CqiTable] = {}
        self.ues: dict[str, UE] = {}
        self._groups: dict[str, list[str]] = {}  # what each name as written stands for
        self._app_count = 0
        self._scaled: dict[str, None] = {}
        self._problems = problems

    def add(self, raw: object, number: int) -> None:
        problems = self._problems
        table = table_of(raw, f"ue {number}", problems)
        place = _place("ue", table, number)
        keys = fill(_UeKeys, table, place, problems, others=("app",))
        apps = self._apps(rows_of(table.get("app", []), f"{place}, app", problems), place)
        if keys is None:
            self._groups[str(table.get("name"))] = []  # spares a second error wherever it is named
            return
        self._app_count += keys.count * len(apps)
        for total, limit, what in (
            (len(self.ues) + keys.count, limits.UES, "UEs"),
            (self._app_count, limits.APPS, "applications"),
        ):
            if total > limit:
                problems.add(place, f"the cell passes the limit of {limit:,} {what}")
                problems.check()
        self._check_weights([app.weight for app in apps], keys.name, place)
        names = [keys.name]
        if keys.count > 1:
            names = [f"{keys.name}-{index}" for index in range(1, keys.count + 1)]
        self._check_name(names[-1], place)
        if keys.name.lower() == ENODEB:
            problems.add(place, f"the name {ENODEB!r} is the eNodeB's; choose another")
        if taken := [n for n in {keys.name, *names} if n in self.ues or n in self._groups]:
            problems.add(place, f"the name {min(taken)!r} is used twice; rename one")
        self._groups[keys.name] = names
        if keys.cqi_table:
            self._own_tables.update(dict.fromkeys(names, keys.cqi_table))
        given = self._efficiency(keys, names[0], place)
        efficiency = 1.0 if given is None else given
        self.ues.update((name, UE(name, apps, keys.weight, efficiency)) for name in names)

    def _efficiency(self, keys: _UeKeys | _EventKeys, name: str, place: str) -> float | None:
        if keys.cqi is None:
            return keys.efficiency
        if keys.efficiency is not None:
            self._problems.add(place, "has both efficiency and cqi; keep one")
        return efficiency_of_cqi(keys.cqi, self._own_tables.get(name, self._cqi_table))

    def _apps(self, rows: list[Any], place: str) -> tuple[App, ...]:
        if not rows:
            self._problems.add(place, "has no applications; add a [[ue.app]] table")
        if len(rows) > limits.APPS_PER_UE:
            self._problems.add(place, f"passes the limit of {limits.APPS_PER_UE:,} applications")
            return ()
        apps: dict[str, App] = {}
        for number, row in enumerate(rows, 1):
            if app := self._app(row, place, number):
                if app.name in apps:
                    self._problems.add(place, f"two applications are named {app.name!r}")
                apps[app.name] = app
        return tuple(apps.values()) if len(apps) == len(rows) else ()

    def _app(self, raw: object, ue_place: str, number: int) -> App | None:
        problems = self._problems
        table = table_of(raw, f"{ue_place}, app {number}", problems)
        place = f"{ue_place}, {_place('app', table, number)}"
        shape = None
        if "utility" in table:
            try:
                shape = find_utility(str(table["utility"]).strip().lower())
            except InputError as error:
                problems.add(place, str(error))
        keys = fill(_AppKeys, table, place, problems, others=fields_of(shape) if shape else table)
        utility = fill(shape, table, place, problems, others=table) if shape else None
        if keys is None or utility is None:
            return None
        name = keys.name or f"app{number}"
        self._check_name(name, place)
        return App(name, keys.utility, utility, keys.weight, keys.target)

    def _check_name(self, name: str, place: str) -> None:
        if len(name.encode()) > limits.NAME_BYTES:
            self._problems.add(place, f"the name passes the limit of {limits.NAME_BYTES} bytes")

    def _check_weights(self, weights: list[float], name: str, place: str) -> None:
        total = math.fsum(weights)
        if weights and total == 0:
            self._problems.add(place, "every application has weight 0; give one a weight")
        elif weights and not (math.isclose(total, 1) or math.isclose(total, 100)):
            self._scaled[f"{name} ({total:g})"] = None

    def notices(self) -> tuple[str, ...]:
        if not self._scaled:
            return ()
        return (f"Application weights were scaled to sum to 1 for {name_some(self._scaled)}.",)

    def _members(self, name: str, place: str) -> list[str]:
        if name in self.ues:
            return [name]
        if name not in self._groups:
            self._problems.add(place, f"no UE is named {name!r}; {suggest(name, self.ues)}")
        return self._groups.get(name, [])

    def events(self, raw: object, place: str) -> Iterator[Event]:
        """One table's changes, each as an event of its own for a single UE or the eNodeB."""
        event = fill(_EventKeys, table_of(raw, place, self._problems), place, self._problems)
        if event is None:
            return
        changes = (event.app_weights, event.efficiency, event.cqi)
        if (event.ue is None) != all(change is None for change in changes):
            self._problems.add(
                place, "ue and app_weights, efficiency or cqi go together; give both"
            )
        elif not event.subject and event.capacity is None:
            self._problems.add(place, "changes nothing; add capacity, join, leave or ue")
        if event.capacity is not None:
            yield Event(event.time, capacity=event.capacity)
        if event.join:
            yield from (Event(event.time, join=n) for n in self._members(event.join, place))
        if event.leave:
            yield from (Event(event.time, leave=n) for n in self._members(event.leave, place))
        names = self._members(event.ue, place) if event.ue else []
        if names and (efficiency := self._efficiency(event, names[0], place)) is not None:
            yield from (Event(event.time, name, efficiency=efficiency) for name in names)
        if event.ue and event.app_weights is not None:
            wanted = len(self.ues[names[0]].apps) if names else 0
            if wanted and wanted != len(event.app_weights):
                self._problems.add(place, f"app_weights needs {wanted} numbers for {event.ue!r}")
            self._check_weights(list(event.app_weights), f"{event.ue} at {event.time:g}", place)
            yield from (Event(event.time, name, event.app_weights) for name in names)

    def check_victim(self, fault: Fault | None) -> None:
        if fault and fault.ue and fault.ue != ENODEB:
            members = self._members(fault.ue, f"fault '{fault}'")
            if len(members) > 1:
                self._problems.add(f"fault '{fault}'", f"name one UE, such as {members[0]!r}")


def override(
    raw: object, changes: Mapping[str, Any], faults: Iterable[object], problems: Problems
) -> dict[str, Any]:
    """A document with `capacity`, `seed` and protocol keys replaced, and `faults` added."""
    table = table_of(raw, "", problems)
    protocol = table_of(table.get("protocol", {}), "protocol", problems)
    for written, value in changes.items():
        key = canonical(written)
        if value is None:
            continue
        if key in ("capacity", "seed"):
            table[key] = value
        elif key.startswith("options."):
            options = table_of(protocol.get("options", {}), "protocol, options", problems)
            protocol["options"] = options | {key.removeprefix("options."): value}
        else:
            protocol[key] = value
    added = [faults] if isinstance(faults, str) else faults
    every_fault = [*rows_of(table.get("fault", []), "fault", problems), *added]
    return table | {"protocol": protocol, "fault": every_fault}
