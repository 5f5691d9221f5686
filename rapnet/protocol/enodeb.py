"""The eNodeB's state machine.

    OPENING ─▶ FLAG ─▶ BIDDING ─▶ STOP ─▶ IDLE ─▶ GATHERING ─▶ FLAG ...

From GATHERING to STOP each phase is an exchange: ask, then ask the missing again until all have
answered or are evicted. Any change to the cell on the way starts a new cycle from the flag, so a
result depends on who remains and never on how the run got there.
"""

import math
from collections.abc import Iterable
from enum import StrEnum, auto
from typing import Any

from rapnet.errors import counted, name_some
from rapnet.protocol import messages as m
from rapnet.protocol.config import NodeConfig
from rapnet.protocol.machine import Machine
from rapnet.protocol.negotiation import Negotiation
from rapnet.protocol.patience import Patience
from rapnet.protocol.roster import Roster
from rapnet.protocol.rules.base import Offer
from rapnet.scenario.timeline import capacity_at

_SHORTEST_HEARTBEAT = 0.1
_MOST_REFUSALS = 10_000  # past these, unwanted joins count as junk and go unanswered


class Phase(StrEnum):
    OPENING = auto()  # waiting for the UEs to show up
    GATHERING = auto()  # waiting for UEs to declare their changes
    FLAG = auto()
    BIDDING = auto()
    STOP = auto()
    IDLE = auto()  # between epochs


class ENodeB(Machine):
    def __init__(self, config: NodeConfig) -> None:
        super().__init__()
        self._run, self._scenario, self._terms = config.id, config.scenario, config.terms
        self._settings = config.scenario.protocol
        self._roster = Roster(config.terms)
        self._patience = Patience(self._settings)
        self._phase = Phase.OPENING
        self.epoch = 1
        self._cycle = 0
        self._time = 0.0  # the scenario's
        self._origin: float | None = None  # when scenario time 0 began
        self._negotiation = Negotiation({}, config.scenario.capacity, self._settings)
        self._prices: list[float] = []
        self._pending: dict[str, None] = {}
        self._attempt = 1
        self._asked = self._stopped = self._timeout = 0.0
        self._first_price: float | None = None
        self._last = False  # whether this epoch is the final one
        self._degraded = False
        self._refusals = 0
        self._faults = [str(fault) for fault in config.scenario.faults]
        self._heartbeat = max(self._settings.evict_after / m.HEARTBEATS_MISSED, _SHORTEST_HEARTBEAT)

    def objection(self, message: m.Message) -> str | None:
        if not (message.from_ue and message.node and message.ue):
            return f"an eNodeB takes no such {message.kind}"
        if isinstance(message, m.Hello):
            return None
        if message.run != self._run:
            return "it belongs to another run"
        if isinstance(message, m.Declaration):
            return self._roster.refusal(message) if self._refusals > _MOST_REFUSALS else None
        if isinstance(message, m.Quit):
            return None if self._roster.on(message.node) else "its process has no UE in the cell"
        member = self._roster.members.get(message.ue)
        return None if member and member.node == message.node else "it is not in the cell"

    def audience(self) -> Iterable[tuple[str, str]]:
        return self._roster.addresses()

    def snapshot(self) -> dict[str, Any]:
        negotiation = self._negotiation
        return {
            "phase": self._phase.value,
            "case": negotiation.case,
            "rounds_done": negotiation.rounds,
            "bids": {name: list(offer.bids) for name, offer in negotiation.offers.items()},
            "published": self._prices,
            "waiting_for": list(self._pending),
            "granted": negotiation.rates,
            "lost": sorted(self._roster.lost),
        }

    # Inputs

    def _on_start(self) -> None:
        self._await_arrivals()

    def _on_interrupt(self) -> None:
        self._end("" if self._terms.serve else "interrupted")

    def _on_hello(self, hello: m.Hello) -> None:
        self._roster.hear(hello.node, self.now)
        self._call(hello.node, hello.ue, hello.attempt, hello=hello.attempt)

    def _on_join(self, declared: m.Declaration) -> None:
        name = declared.ue
        if reason := self._roster.refusal(declared):
            self._refusals += 1
            self._note("refused", ue=name, reason=reason)
            self._send(m.Refuse(run=self._run, node=declared.node, ue=name, reason=reason))
        elif declared.time == self._time and self._roster.declare(declared, self.now):
            self._note("joined" if isinstance(declared, m.Join) else "left", ue=name)
            self._patience.forgive(name)
            if self._phase is Phase.IDLE or not self._roster.is_barred(name):
                self._cell_changed([name])

    _on_leave = _on_join

    def _on_quit(self, quit: m.Quit) -> None:
        names = self._roster.on(quit.node)
        for name in names:
            self._note("left", ue=name)
            self._roster.dismiss(name)
        self._cell_changed(names)

    def _on_ready(self, ready: m.Ready) -> None:
        if self._answers(ready, Phase.FLAG):
            self._tick_off(ready.ue)

    def _on_bid(self, bid: m.Bid) -> None:
        if len(bid.bids) == len(self._prices) and self._answers(bid, Phase.BIDDING):
            self._negotiation.offers[bid.ue] = Offer(bid.bids, bid.clipped)
            self._tick_off(bid.ue)

    def _on_ack(self, ack: m.Ack) -> None:
        if self._answers(ack, Phase.STOP):
            self._tick_off(ack.ue)

    def _on_timer(self) -> None:
        if self._phase is Phase.OPENING:
            self._stop_waiting_for_arrivals()
        elif self._phase is Phase.IDLE:
            self._idle()
        elif not self._pending:
            self._advance()
        elif silent := self._patience.exhausted(self._pending, self._asked, self.now, self._size):
            self._evict(silent)
        elif self._phase is Phase.BIDDING and self._settings.on_missing == "stale":
            self._patience.saw_loss()
            self._advance()
        else:
            self._attempt += 1
            self._note("retry", phase=self._phase.value, ues=list(self._pending))
            self._ask()

    # Who is in the cell

    @property
    def _size(self) -> int:
        return len(self._roster.members)

    def _call(self, node: str, label: str, attempt: int, hello: int = 0) -> None:
        roster = self._roster
        call = m.Call(
            **self._header(node, label, attempt),
            hello=hello,
            time=self._time,
            admitted=[name for name in roster.on(node) if not roster.is_due(name, self._time)],
            initial_bid=self._settings.initial_bid,
            heartbeat=self._heartbeat,
            faults=self._faults,
        )
        call.round = 0  # a call is no part of any round
        self._send(call)

    def _await_arrivals(self) -> None:
        terms = self._terms
        if terms.expected or terms.count:
            self.deadline = self.now + (terms.grace or self._settings.join_timeout)

    def _stop_waiting_for_arrivals(self) -> None:
        roster = self._roster
        if self._terms.grace and roster.members:
            for name in roster.absentees():
                self._note("evicted", ue=name, reason="it never joined")
                roster.lost[name] = ""
            self._raise_flag()
            return
        present = name_some(roster.members) or "none"
        more = f"{counted(roster.shortfall(), 'more UE')} (here: {present})"
        missing = name_some(roster.absentees()) or more
        waited = self._terms.grace or self._settings.join_timeout
        self._end(f"waited {waited:g} s for {missing} to join")

    def _evict(self, names: list[str]) -> None:
        for name in names:
            self._note("evicted", ue=name, reason=f"it was silent ({self._phase.value})")
            self._roster.evict(name)
            self._patience.forgive(name)
        self._cell_changed(names)

    def _cell_changed(self, names: list[str]) -> None:
        if self._phase is Phase.OPENING:
            self._await_arrivals()
            if self._roster.shortfall() <= 0:
                self._raise_flag()
        elif self._phase is Phase.GATHERING:
            waited_for_them = bool(self._pending)
            for name in names:
                self._pending.pop(name, None)
            self.deadline = self.now + self._timeout
            if waited_for_them and not self._pending:
                self._raise_flag()
        elif self._phase is not Phase.IDLE:
            self._begin(Phase.GATHERING, ())  # a short wait takes in any changes right behind it
        elif self._terms.serve:
            lost = {name: self._roster.lost[name] for name in names if name in self._roster.lost}
            self._begin_epoch(self._time)
            self._roster.lost.update({n: lost[n] for n in lost if n not in self._roster.members})

    # Exchanges

    def _begin(self, phase: Phase, names: Iterable[str]) -> None:
        self._phase, self._pending = phase, dict.fromkeys(names)
        self._attempt, self._asked = 1, self.now
        self._patience.relax()
        self._ask()

    def _ask(self) -> None:
        members = self._roster.members
        if self._phase is Phase.GATHERING:
            for node, name in {members[name].node: name for name in self._pending}.items():
                self._call(node, name, self._attempt)
        elif self._attempt == 1 and self._phase is not Phase.STOP:
            self._send(self._request("", ""))
        else:
            for name in self._pending:
                self._send(self._request(members[name].node, name))
        self._timeout = self._patience.timeout(self._attempt, self._size)
        self.deadline = self.now + self._timeout

    def _header(self, node: str, name: str, attempt: int) -> dict[str, Any]:
        return {
            "run": self._run,
            "node": node,
            "ue": name,
            "epoch": self.epoch,
            "cycle": self._cycle,
            "round": self.round,
            "attempt": attempt,
            "stamp": self.now,
        }

    def _request(self, node: str, name: str) -> m.Message:
        header, negotiation = self._header(node, name, self._attempt), self._negotiation
        if self._phase is Phase.BIDDING:
            return m.Price(**header, prices=self._prices)
        if self._phase is Phase.FLAG:
            return m.Flag(**header, case=negotiation.case, time=self._time, settings=self._settings)
        reason = str(negotiation.stop_reason)
        return m.Stop(**header, rate=negotiation.rates[name], reason=reason, last=self._last)

    def _answers(self, reply: m.Message, phase: Phase) -> bool:
        """Whether a reply is awaited, and so neither late nor repeated."""
        if reply.cycle != self._cycle:
            return False
        self._patience.forgive(reply.ue)
        awaited = self._phase is phase and reply.round == self.round and reply.ue in self._pending
        # With stale bids nobody waits for a slow UE, so only its late bids can tell of it.
        if awaited or self._settings.on_missing == "stale":
            self._patience.measure(self.now - reply.stamp)
        if awaited and reply.stamp > self._asked:
            self._patience.saw_loss()
        return awaited

    def _tick_off(self, name: str) -> None:
        del self._pending[name]
        if self._pending:
            self.deadline = self.now + self._timeout  # no retries while answers still flow in
        else:
            self._advance()

    def _advance(self) -> None:
        if self._phase is Phase.GATHERING:
            self._raise_flag()
        elif self._phase is Phase.STOP:
            self._close_epoch()
        else:
            if self._phase is Phase.BIDDING:
                totals = self._negotiation.close_round(self._pending.keys())
                price, reused = self._negotiation.log_price, list(self._pending)
                self._note("round", totals=totals, log_price=price, reused=reused)
            self._price_or_stop()

    # An epoch, from flag to STOP

    def _raise_flag(self) -> None:
        joins = self._roster.participants()
        if self._roster.is_deserted() and not self._terms.serve:
            self._end(f"no UE is left: lost {name_some(sorted(self._roster.lost))}")
            return
        if self._origin is None:
            self._origin = self.now
        self._cycle += 1
        self.round, self._prices = 0, []
        capacity = capacity_at(self._scenario, self._time)
        negotiation = self._negotiation = Negotiation(joins, capacity, self._settings)
        total = math.fsum(negotiation.targets.values())
        self._note("case", case=negotiation.case, capacity=capacity, targets=total, ues=len(joins))
        self._begin(Phase.FLAG, joins)

    def _price_or_stop(self) -> None:
        negotiation = self._negotiation
        if self._first_price is None:
            self._first_price = self.now
        if negotiation.stop_reason is None:
            self.round += 1
            self._prices = negotiation.next_prices()
            self._begin(Phase.BIDDING, negotiation.bidders)
        else:
            negotiation.grant()
            self._stopped = self.now
            self._last = not self._terms.serve and self._next_time() == math.inf
            self._begin(Phase.STOP, negotiation.rates)

    def _close_epoch(self) -> None:
        negotiation = self._negotiation
        assert self._first_price is not None
        lost = sorted(self._roster.lost)
        self._degraded |= bool(lost) and not self._terms.serve
        self._note(
            "allocated",
            run=self._run,
            cycle=self._cycle,
            time=self._time,
            capacity=negotiation.capacity,
            case=negotiation.case,
            rule=self._settings.rule,
            rounds=negotiation.rounds,
            seconds=self._stopped - self._first_price,
            log_price=negotiation.log_price,
            stop_reason=negotiation.stop_reason,
            rates=negotiation.rates,
            targets={name: target for name, target in negotiation.targets.items() if target},
            lost=lost,
        )
        if negotiation.stop_reason == "max_rounds" and not self._terms.serve:
            self._end(f"the bids did not settle within max_rounds = {negotiation.rounds}")
        elif self._last:
            self._end("")
        else:
            self._phase = Phase.IDLE
            self._idle()

    # Between epochs

    def _next_time(self) -> float:
        own = (event.time for event in self._scenario.events if event.time > self._time)
        return min(next(own, math.inf), self._roster.next_change(self._time))

    def _idle(self) -> None:
        assert self._origin is not None
        time, serving = self._next_time(), self._terms.serve
        due = self._origin + self._terms.pace * time if time < math.inf else math.inf
        limit = self._heartbeat * m.HEARTBEATS_MISSED
        if serving and (silent := self._roster.unheard_since(self.now - limit)):
            self._evict(silent)
        elif due <= self.now:
            self._begin_epoch(time)
            if not self._pending:  # a planned change has nothing right behind it to wait for
                self._raise_flag()
        elif serving and any(name in self._roster.members for name in self._roster.lost):
            self._begin_epoch(self._time)  # an evicted UE is back
        elif serving:
            self.deadline = min(due, self.now + self._heartbeat)
        elif due < math.inf:
            self.deadline = due
        else:  # the UEs that had further changes planned have quit
            self._degraded = True
            self._end("")

    def _begin_epoch(self, time: float) -> None:
        self.epoch, self.round, self._time, self._first_price = self.epoch + 1, 0, time, None
        roster = self._roster
        roster.begin_epoch()
        self._begin(Phase.GATHERING, [n for n in roster.members if roster.is_due(n, time)])

    def _end(self, failure: str) -> None:
        self._send(m.Bye(**self._header("", "", 1), failure=failure))
        self._finish("failed" if failure else "degraded" if self._degraded else "ok", failure)
