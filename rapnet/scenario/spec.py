"""A checked scenario. The fields of these structs are the keys that users write."""

from msgspec import Struct

from rapnet.model.cell import UE
from rapnet.model.utility import NonNegative, Positive
from rapnet.scenario.fault import Fault
from rapnet.scenario.settings import Settings
from rapnet.scenario.values import Weight


class Event(Struct, frozen=True, omit_defaults=True):
    time: NonNegative
    ue: str | None = None
    app_weights: tuple[Weight, ...] | None = None
    capacity: Positive | None = None
    join: str | None = None
    leave: str | None = None

    @property
    def subject(self) -> str | None:
        """The UE whose event this is. A change of capacity is the eNodeB's."""
        return self.ue or self.join or self.leave


class Scenario(Struct, frozen=True):
    """A cell, the protocol's settings, and what happens to both. `rapnet.load` makes one."""

    capacity: float
    ues: tuple[UE, ...]
    protocol: Settings = Settings()
    events: tuple[Event, ...] = ()
    faults: tuple[Fault, ...] = ()
    seed: int = 0
    notices: tuple[str, ...] = ()  # what the reader assumed or adjusted

    @property
    def names(self) -> list[str]:
        return [ue.name for ue in self.ues]
