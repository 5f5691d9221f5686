"""The bidders of one process, under the latest flag."""

from collections.abc import Iterable, Iterator
from typing import Any

from rapnet.model.cell import UE
from rapnet.plugins import Plugins
from rapnet.protocol import messages as m
from rapnet.protocol.ue.bidder import Bidder, Demands


class Bidding:
    def __init__(self, plugins: Plugins) -> None:
        self._plugins = plugins
        self.bidders: dict[str, Bidder] = {}  # the UEs that have seen the flag
        self._demands: Demands | None = None
        self._indices: dict[str, int] = {}  # of the UEs in `_demands`

    def is_current(self, message: m.Message, *, or_older: bool = False) -> bool:
        if self._demands is None or message.run != self._demands.flag.run:
            return False
        cycle = self._demands.flag.cycle
        return message.cycle == cycle or (or_older and message.cycle < cycle)

    def begin(self, flag: m.Flag, ues: list[UE]) -> None:
        self._demands = Demands(flag, ues, self._plugins) if ues else None
        self._indices = {ue.name: index for index, ue in enumerate(ues)}
        self.bidders = {}

    def flagged(self, flag: m.Flag, initial_bid: float) -> Iterator[tuple[str, Bidder]]:
        """The bidders whom the flag is for."""
        if self._demands is None or not self.is_current(flag):
            return
        for name in [flag.ue] if flag.ue else self._indices:
            if name in self._indices:
                if name not in self.bidders:
                    self.bidders[name] = Bidder(self._demands, self._indices[name], initial_bid)
                yield name, self.bidders[name]

    def addressed(self, request: m.Message) -> Iterable[tuple[str, Bidder]]:
        """The bidders whom a price or a stop is for."""
        if not self.is_current(request):
            return ()
        if not request.ue:
            return self.bidders.items()
        return [(request.ue, self.bidders[request.ue])] if request.ue in self.bidders else ()

    def granted(self) -> set[str]:
        return {name for name, bidder in self.bidders.items() if bidder.rate is not None}

    def snapshot(self, name: str) -> dict[str, Any]:
        return self.bidders[name].snapshot() if name in self.bidders else {}
