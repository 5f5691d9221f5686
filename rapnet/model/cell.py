"""UEs, their applications, and which of the two cases a cell is in."""

import math
from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

from rapnet.model.utility import Utility

Case = Literal["scarce", "ample"]
Untargeted = Literal["starve", "share"]


class App(Struct, frozen=True, gc=False):
    name: str
    shape: str  # the name by which a scenario asks for `utility`
    utility: Utility
    weight: float = 1.0  # as written; `UE.priorities` scales it
    target: float = 0.0


class UE(Struct, frozen=True, gc=False):
    name: str
    apps: tuple[App, ...]
    weight: float = 1.0
    efficiency: float = 1.0  # the rate that a unit of capacity gives it; 0 is out of range

    @property
    def target(self) -> float:
        return math.fsum([app.target for app in self.apps])

    def target_shares(self) -> list[float]:
        """The capacity that each application's target takes. Out of range, none counts."""
        efficiency = self.efficiency
        return [app.target / efficiency if efficiency else 0.0 for app in self.apps]

    def priorities(self) -> list[float]:
        """βα of each application, with the α scaled to sum to 1."""
        total = math.fsum([app.weight for app in self.apps])
        return [self.weight * (app.weight / total) for app in self.apps]


def case_of(ue_targets: Iterable[float], capacity: float) -> Case:
    return "scarce" if math.fsum(ue_targets) >= capacity else "ample"
