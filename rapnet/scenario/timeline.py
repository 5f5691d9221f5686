"""What a scenario's events have made of the cell at a given time.

State is a function of time alone, so a node that restarts needs no memory of earlier epochs.
"""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec import structs

from rapnet.model.cell import UE
from rapnet.scenario.spec import Event, Scenario


class Moment(NamedTuple):
    ue: UE
    present: bool
    revision: int  # how many of the UE's events have happened
    next: float | None  # the time of its next one


class Life(NamedTuple):
    """A UE and its own events, in order of time."""

    ue: UE
    events: Sequence[Event]

    def at(self, time: float) -> Moment:
        ue = self.ue
        # A UE whose first move is to join is away until then.
        present = next((not e.join for e in self.events if e.join or e.leave), True)
        for revision, event in enumerate(self.events):
            if event.time > time:
                return Moment(ue, present, revision, event.time)
            if event.app_weights is None:
                present = event.join is not None
            else:
                weighted = zip(ue.apps, event.app_weights, strict=True)
                apps = tuple(structs.replace(app, weight=weight) for app, weight in weighted)
                ue = structs.replace(ue, apps=apps)
        return Moment(ue, present, len(self.events), None)


def lives(scenario: Scenario) -> dict[str, Life]:
    own: dict[str | None, list[Event]] = {}
    for event in scenario.events:
        own.setdefault(event.subject, []).append(event)
    return {ue.name: Life(ue, own.get(ue.name, ())) for ue in scenario.ues}


def capacity_at(scenario: Scenario, time: float) -> float:
    changes = [event.capacity for event in scenario.events if event.capacity and event.time <= time]
    return changes[-1] if changes else scenario.capacity


def ues_at(scenario: Scenario, time: float) -> Sequence[UE]:
    if not scenario.events:
        return scenario.ues
    moments = (life.at(time) for life in lives(scenario).values())
    return [moment.ue for moment in moments if moment.present]


def epoch_times(scenario: Scenario) -> list[float]:
    return sorted({0.0, *(event.time for event in scenario.events)})
