"""What a UE holds, as a program that acts on it wants to be told."""

from msgspec import Struct, convert

from rapnet.journal.events import AppResult, Split
from rapnet.protocol.machine import Note


class Grant(Struct, omit_defaults=True):
    """The rate that a UE holds from now on, and its split. A release has the rate 0."""

    ue: str
    rate: float
    apps: list[AppResult]
    share: float  # of the capacity
    epoch: int
    reason: str | None = None  # for a release


class GrantFeed:
    def __init__(self) -> None:
        self._apps: dict[str, list[AppResult]] = {}

    def take(self, note: Note) -> Grant | None:
        if note.event == "split":
            split = convert(note.details, Split)
            self._apps[split.ue] = split.apps
            return Grant(split.ue, split.rate, split.apps, split.granted, note.epoch)
        if note.event == "release":
            name = note.details["ue"]
            idle = [AppResult(app.name, 0.0, 0.0) for app in self._apps.pop(name, ())]
            return Grant(name, 0.0, idle, 0.0, note.epoch, note.details["reason"])
        return None
