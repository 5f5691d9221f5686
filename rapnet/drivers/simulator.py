"""A whole cell in one process and in virtual time."""

import heapq
import math
from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from pathlib import Path

from msgspec import structs

from rapnet.drivers.station import Crash, Station
from rapnet.errors import RapnetError
from rapnet.journal.folder import create_run_folder, new_id
from rapnet.journal.writer import Journal
from rapnet.outcome.result import Result
from rapnet.outcome.tally import Tally
from rapnet.protocol.config import Admission, NodeConfig, enodeb_config, pack, ue_config
from rapnet.protocol.machine import Signal
from rapnet.protocol.messages import Message
from rapnet.scenario.spec import Scenario

LATENCY = 1e-4  # seconds for one hop, about that of loopback

Recorder = Callable[..., None]


class StuckError(RapnetError):
    """The run would never have ended."""


def simulate(
    scenario: Scenario, log_dir: Path | None, processes: int | None = None, pace: float = 0.0
) -> Result:
    tally = Tally()
    folder = log_dir and create_run_folder(log_dir, new_id())
    with ExitStack() as journals:

        def recorder(config: NodeConfig) -> Recorder:
            journal = folder and journals.enter_context(Journal(folder, config, "simulator"))

            def record(event: str, /, **fields: object) -> None:
                tally.add_fields(config.name, event, fields)
                if journal:
                    journal.record(event, **fields)

            return record

        Simulation(scenario, recorder, processes, pace).run()
    return tally.result(scenario, str(folder) if folder else None)


class Simulation:
    def __init__(
        self,
        scenario: Scenario,
        recorder: Callable[[NodeConfig], Recorder],
        processes: int | None = None,
        pace: float = 0.0,
    ) -> None:
        self._recorder = recorder
        self._now = 0.0
        self._agenda: list[tuple[float, int, Station | NodeConfig, bytes | None]] = []
        self._order, self._ids = count(), count(1)
        self._alarms: dict[Station, float] = {}  # every live station, with its earliest wake-up
        self._ue_stations: dict[str, Station] = {}
        self._over = False
        terms = Admission(tuple(scenario.names), grace=scenario.protocol.evict_after, pace=pace)
        self._boot(enodeb_config(scenario, terms))
        for names in pack(scenario, scenario.names, processes):
            self._boot(ue_config(scenario, names, link_faults=False))

    def run(self, max_steps: float = math.inf) -> None:
        steps, closing = 0, math.inf
        while self._agenda and self._agenda[0][0] <= closing:
            self._now, _, who, frame = heapq.heappop(self._agenda)
            if isinstance(who, NodeConfig):
                self._boot(who)
            elif who in self._alarms:
                self._act(who, frame)
            if self._over and closing == math.inf:
                closing = self._now + LATENCY  # time for the eNodeB's last word to arrive
            if (steps := steps + 1) > max_steps:
                break
        if not self._over:
            raise StuckError(f"the run had not ended after {steps:,} steps and {self._now:.3g} s")
        for station in list(self._alarms):  # as the launcher does
            self._act(station, "interrupt")

    def _boot(self, config: NodeConfig) -> None:
        config = structs.replace(config, id=f"sim{next(self._ids)}")
        station = Station(config, self._recorder(config), self._transmit)
        if config.role == "enodeb":
            self._enodeb = station
        else:
            self._ue_stations[config.id] = station
        self._alarms[station] = math.inf
        self._act(station, "start")

    def _act(self, station: Station, cause: bytes | Signal | None) -> None:
        try:
            if isinstance(cause, bytes):
                station.receive_frame(self._now, cause)
            elif cause is not None:
                station.signal(self._now, cause)
            elif self._alarms[station] <= self._now:
                self._alarms[station] = math.inf
                station.wake(self._now)
        except Crash as crash:
            self._retire(station, crash)
            return
        deadline = station.deadline
        if deadline < self._alarms[station]:
            self._alarms[station] = deadline
            self._schedule(max(deadline, self._now), station, None)
        elif station.done:
            self._retire(station, None)

    def _retire(self, station: Station, crash: Crash | None) -> None:
        station.close()
        del self._alarms[station]
        if crash and crash.restart_after is not None:
            config = station.config.restarted(crash.spec)
            self._schedule(self._now + crash.restart_after, config, None)
        elif station is self._enodeb:
            self._over = True

    def _transmit(self, message: Message, frame: bytes) -> None:
        arrival = self._now + LATENCY
        if message.from_ue:
            self._schedule(arrival, self._enodeb, frame)
        elif message.node:
            self._schedule(arrival, self._ue_stations[message.node], frame)
        else:
            for station in self._ue_stations.values():
                self._schedule(arrival, station, frame)

    def _schedule(self, time: float, who: Station | NodeConfig, frame: bytes | None) -> None:
        heapq.heappush(self._agenda, (time, next(self._order), who, frame))
