"""From the rates that UEs hold to the new ones, without ever passing the capacity."""

import math
from collections.abc import Iterable

from rapnet.protocol import messages as m
from rapnet.protocol.enodeb.cell import Cell
from rapnet.protocol.enodeb.phases.base import Cue, Exchange, Phase


def _held(cell: Cell) -> dict[str, float]:
    """What each UE of the allocation may be holding now."""
    negotiation, ledger = cell.epoch.negotiation, cell.membership.ledger
    return {name: ledger.held(negotiation.nodes[name], name) for name in negotiation.rates}


class _Granting(Exchange):
    awaits = "ack"

    def begin(self, names: Iterable[str]) -> None:
        super().begin(names)
        negotiation, ledger = self.epoch.negotiation, self.cell.membership.ledger
        for name in self.pending:
            ledger.offer(negotiation.nodes[name], name, negotiation.rates[name], self.epoch.cycle)

    def question(self) -> Iterable[m.Message]:
        return self.cell.requests.stops(self.pending, self.attempt)

    def take(self, answer: m.Message) -> Cue | None:
        rate = self.epoch.negotiation.rates[answer.ue]
        self.cell.membership.ledger.confirm(answer.node, answer.ue, rate, answer.cycle)
        return super().take(answer)


class Lowering(_Granting):
    """STOP, for the UEs whose rates fall."""

    name = "lowering"

    def enter(self) -> Cue | None:
        cell, epoch = self.cell, self.epoch
        epoch.negotiation.grant()
        epoch.stopped = self.machine.now
        epoch.last = not cell.serves and cell.timetable.next_time(epoch.time) == math.inf
        rates = epoch.negotiation.rates
        held = _held(cell) if cell.settings.lower_first else {}
        epoch.lowered = dict.fromkeys(name for name in held if rates[name] < held[name])
        if not epoch.lowered:
            return Cue.DONE
        self.begin(epoch.lowered)
        return None


class Reclaiming(Phase):
    """Waiting for UEs outside the allocation to give up the capacity that it needs."""

    name = "reclaiming"
    _announced = False

    def enter(self) -> Cue | None:
        cell, epoch, now = self.cell, self.epoch, self.machine.now
        negotiation, ledger = epoch.negotiation, cell.membership.ledger
        if not (cell.serves or cell.roster.lost):  # all are here, and have left any earlier eNodeB
            ledger.disinherit()
        ledger.expire(now)
        others = ledger.held_by_others(negotiation.rates)
        if not others or others + math.fsum(negotiation.rates.values()) <= negotiation.capacity:
            return Cue.DONE
        # There is no point in waiting to complete an allocation that is already out of date.
        if cell.finishes_epochs and (epoch.outdated or cell.timetable.next_due(epoch.time) <= now):
            held = _held(cell)
            room = negotiation.capacity - others - math.fsum(held.values())
            if room >= -1e-12 * negotiation.capacity:
                negotiation.limit_rises(held, max(room, 0.0))
                return Cue.DONE
            if self._a_holder_is_back():
                return Cue.CHANGED
        if not self._announced:
            self._announced = True
            self.machine.note("reclaiming", rate=None if others == math.inf else others)
        self.machine.deadline = min(ledger.next_expiry, now + cell.membership.detector.heartbeat)
        return None

    def on_timer(self) -> Cue | None:
        membership = self.cell.membership
        if self.cell.serves and (silent := membership.detector.unheard(self.machine.now)):
            membership.evict_silent(silent, self.name)
            return self.on_change(silent)
        return self.enter()

    def on_release(self) -> None:
        self.machine.deadline = self.machine.now

    def go_on_without(self, names: list[str]) -> Cue | None:
        self.on_release()
        return None

    def _a_holder_is_back(self) -> bool:
        """Its lease is being renewed, so only a new allocation can lower its rate."""
        membership, rates = self.cell.membership, self.epoch.negotiation.rates
        joins = membership.participants().items()
        return any(name not in rates and membership.ledger.held(j.node, name) for name, j in joins)


class Stopping(_Granting):
    """STOP, for all other UEs."""

    name = "stop"

    def enter(self) -> Cue | None:
        lowered = self.epoch.lowered
        rest = [name for name in self.epoch.negotiation.rates if name not in lowered]
        if lowered and not rest:
            return self.conclude()
        self.begin(rest)
        return None

    def conclude(self) -> Cue | None:
        cell, epoch, negotiation = self.cell, self.epoch, self.epoch.negotiation
        lost = sorted(cell.roster.lost)
        cell.degraded |= bool(lost) and not cell.serves
        self.machine.note("allocated", run=cell.config.id, **epoch.outcome(), lost=lost)
        if negotiation.stop_reason == "max_rounds" and not cell.serves:
            cell.end(f"the bids did not settle within max_rounds = {negotiation.rounds}")
        elif epoch.last:
            cell.end("")
        return Cue.DONE
