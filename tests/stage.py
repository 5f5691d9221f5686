"""A serving cell in virtual time, whose UE processes a test starts and ends as it likes."""

import heapq
from collections import defaultdict
from itertools import pairwise

from msgspec import structs

from rapnet.drivers.simulator import Simulation
from rapnet.journal.history import Observer
from rapnet.outcome.verdict import Verdict
from rapnet.protocol.config import ue_config


class Diary(Observer):
    """Each decision with its time, and who held a rate when."""

    def __init__(self):
        self.events = defaultdict(list)
        self.holdings = defaultdict(list)

    def on_entry(self, entry):
        if entry.event not in ("send", "recv", "timer"):
            self.events[entry.event].append(entry)
        if entry.event in ("split", "release"):
            self.holdings[entry.what.ue].append((entry.moment, entry.event == "split"))

    def times(self, event):
        return [entry.moment for entry in self.events[event]]

    def of(self, event):
        return [entry.what for entry in self.events[event]]

    def share_held(self, name, until):
        """Of the time since the UE's first rate."""
        changes = [*self.holdings[name], (until, False)]
        held = sum(end - start for (start, holds), (end, _) in pairwise(changes) if holds)
        return held / (until - changes[0][0])


class Stage(Simulation):
    def __init__(self, scenario, present=None, processes=None, history=None, **options):
        self.scenario, self.diary = scenario, Diary()
        self.verdict = Verdict([self.diary])
        ues = tuple(ue for ue in scenario.ues if present is None or ue.name in present)
        cell = structs.replace(scenario, ues=ues)
        history = history or self.verdict.history
        super().__init__(cell, history, processes, serve=True, **options)

    @property
    def now(self):
        return self._now

    @property
    def enodeb(self):
        return self._enodeb

    def advance(self, seconds):
        end = self._now + seconds
        while self._agenda and self._agenda[0][0] <= end:
            self._now, _, who, frame = heapq.heappop(self._agenda)
            if who.__class__ is not self._enodeb.__class__:
                self._boot(who)
            elif who in self._alarms:
                self._act(who, frame)
        self._now = end
        return self

    def start(self, *names, scenario=None):
        self._boot(ue_config(scenario or self.scenario, names, link_faults=False))

    def station(self, name):
        return next(s for s in self._alarms if name in s.config.scenario.names)

    def kill(self, name):
        self._retire(self.station(name), None)

    def signal(self, name, given="interrupt"):
        self._act(self.station(name), given)

    def restart_enodeb(self, **changes):
        config = structs.replace(self._enodeb.config, **changes)
        self._retire(self._enodeb, None)
        self._over = False
        self._boot(config)

    @property
    def rates(self):
        return self.diary.of("allocated")[-1].rates

    def finish(self):
        """Wait for quiet, and return the result, which must have passed every check."""
        self._horizon = self._now + 300
        self.run()
        result = self.verdict.result(self.scenario)
        assert not (result.violations or self.restless)
        return result
