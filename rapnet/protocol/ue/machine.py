"""The state machine of a UE process, which hosts one UE or many. Its rules are these:

1. It sends hellos of its own accord, and otherwise only answers. All retrying is the eNodeB's.
2. A UE holds a rate from one STOP to the next, for as long as the process's lease lasts.
3. A STOP is not the end: if another UE is then evicted, there is a new allocation. Only a bye
   confirms the last rates.
"""

from collections.abc import Iterable
from typing import Any

from msgspec import UNSET

from rapnet.errors import InputError, name_some
from rapnet.protocol import messages as m
from rapnet.protocol.config import NodeConfig
from rapnet.protocol.machine import Machine
from rapnet.protocol.ue.attachment import Attachment
from rapnet.protocol.ue.bidder import declared_targets
from rapnet.protocol.ue.bidding import Bidding
from rapnet.protocol.ue.grants import LEFT, QUIT, Grants
from rapnet.scenario.settings import Settings
from rapnet.scenario.timeline import lives

_BROADCASTS = ("flag", "price", "bye")
_UNCONFIRMED = "the eNodeB never confirmed the end of the run"


class UeNode(Machine):
    def __init__(self, config: NodeConfig) -> None:
        super().__init__()
        self._node, self._label = config.id, config.name
        self._settings = config.scenario.protocol
        self._lives = lives(config.scenario)
        self._attachment = Attachment(self._settings, len(self._lives))
        self._bidding = Bidding(config.scenario.plugins)
        self._grants = Grants(self, logs_releases=self._settings.releases)
        self._initial_bid = self._settings.initial_bid
        self._declarations: dict[str, int] = {}  # how often each UE has sent its pending one
        self._away: set[str] = set()  # as last declared
        self._refused: dict[str, str] = {}
        self._final = False  # whether the latest STOP said that no epoch would follow

    def objection(self, message: m.Message) -> str | None:
        if message.kind == "welcome" and self._settings.adaptive_waits:
            return None
        if message.from_ue or message.kind in ("attach", "welcome"):
            return f"a UE takes no {message.kind}"
        if message.node != self._node and (message.node or message.kind not in _BROADCASTS):
            return "it is meant for another process"
        if message.run != self._attachment.run and not isinstance(message, m.Call):
            return "it belongs to another run"
        return None

    def audience(self) -> Iterable[tuple[str, str]]:
        return ((name, self._node) for name in self._lives)

    def snapshot(self) -> dict[str, Any]:
        return {name: self._bidding.snapshot(name) for name in self._lives}

    def _on_message(self, message: m.Message) -> None:
        if self.now >= self.deadline:
            self._grants.check_lease()
        if message.kind != "welcome":
            self._attachment.heard = self.now
        super()._on_message(message)

    def _set_deadline(self) -> None:
        if not self.finished:
            self.deadline = min(self._attachment.next_hello, self._grants.deadline)

    # Finding and keeping the eNodeB

    def _on_start(self) -> None:
        self._attachment.heard = self._attachment.next_hello = self.now
        self._on_timer()

    def _on_timer(self) -> None:
        attachment, settings = self._attachment, self._settings
        self._grants.check_lease()
        silence = attachment.silence(self.now)
        holds_final_rates = self._final and not self._without_rate(self._bidding.granted())
        if holds_final_rates and silence >= self._wait_for_bye():
            self._end_unconfirmed()
        elif silence >= settings.join_timeout:
            story = "fell silent, and none took its place" if attachment.run else "did not answer"
            limit = f"{settings.join_timeout:g} s" + " (join_timeout)" * settings.adaptive_waits
            self._end("failed", f"the eNodeB {story} within {limit}")
        elif self.now >= attachment.next_hello:
            self.send(attachment.hello(self._node, self._label, self.now))
        self._set_deadline()

    def _on_interrupt(self) -> None:
        self._grants.check_lease()
        self._grants.release_all(QUIT)
        if run := self._attachment.run:
            self.send(m.Quit(run=run, node=self._node, ue=self._label))
        self.finish("ok", "interrupted")

    def _on_welcome(self, welcome: m.Welcome) -> None:
        self._attachment.take_welcome(self.now)

    def _on_call(self, call: m.Call) -> None:
        attachment = self._attachment
        is_new = call.run != attachment.run
        if not attachment.take_call(call, self.now):
            return
        if is_new:
            self._final = False
            self._grants.change_enodeb()
            self.note("found", run=call.run)
        if call.lease:
            self._grants.renew(call.lease)
        if self._settings.initial_bid == Settings().initial_bid:  # this UE was given none
            self._initial_bid = call.initial_bid
        admitted = {*call.admitted, *self._refused}
        missing = [name for name in self._lives if name not in admitted]
        if not missing:
            attachment.note_admission()
            self._declarations = {}
        elif attachment.should_declare(call, self.now):
            for name in missing:
                self._declare(name, call)
        self._set_deadline()

    def _declare(self, name: str, call: m.Call) -> None:
        moment, grants = self._lives[name].at(call.time), self._grants
        attempt = self._declarations[name] = self._declarations.get(name, 0) + 1
        fields = self._reply(call, name, attempt)
        fields.update(time=call.time, revision=moment.revision, next=moment.next)
        if not moment.present:
            grants.give_up(name, call.cycle, LEFT)
        if grants.lease:
            fields["released"] = grants.released(name) or UNSET
            fields["inherited"] = grants.inherited or UNSET
        if moment.present:
            self._away.discard(name)
            targets = declared_targets(moment.ue)
            self.send(m.Join(**fields, initial_bid=self._initial_bid, targets=targets))
        else:
            self._away.add(name)
            self.send(m.Leave(**fields))

    def _on_refuse(self, refuse: m.Refuse) -> None:
        if refuse.ue in self._lives and refuse.ue not in self._refused:
            self._refused[refuse.ue] = refuse.reason
            self._bidding.bidders.pop(refuse.ue, None)
            self._grants.release([refuse.ue], "it was refused")
            self.note("refused", ue=refuse.ue, reason=refuse.reason)
            if len(self._refused) == len(self._lives):
                self.finish("refused", refuse.reason)

    # Bidding

    def _on_flag(self, flag: m.Flag) -> None:
        if not self._bidding.is_current(flag, or_older=True):
            moments = (life.at(flag.time) for life in self._lives.values())
            ues = [x.ue for x in moments if x.present and x.ue.name not in self._refused]
            try:
                self._bidding.begin(flag, ues)
            except InputError as error:  # the eNodeB's rule is a plugin that this host lacks
                self._end("refused", str(error))
                return
            self.epoch, self.round, self._final = flag.epoch, 0, False
        for name, bidder in self._bidding.flagged(flag, self._initial_bid):
            self.send(m.Ready(**self._reply(flag, name, bidder.next_attempt(flag))))

    def _on_price(self, price: m.Price) -> None:
        if price.round > self.round and self._bidding.is_current(price):
            self.round = price.round
        for name, bidder in self._bidding.addressed(price):
            if offer := bidder.offer(price):
                fields = self._reply(price, name, bidder.next_attempt(price))
                self.send(m.Bid(**fields, bids=list(offer.bids), clipped=offer.clipped))

    def _on_stop(self, stop: m.Stop) -> None:
        for name, bidder in self._bidding.addressed(stop) if stop.ue else ():
            if not self._grants.may_hold(name, stop.cycle):  # the eNodeB will ask again
                continue
            self.round = stop.round
            if bidder.rate is None:
                where = {"ue": name, "run": stop.run, "cycle": stop.cycle, "time": bidder.flag.time}
                final = {"last": True} if stop.last else {}
                self._grants.hold(name, stop.cycle, where | bidder.accept(stop.rate) | final)
                self._final = stop.last
                self._set_deadline()
            self.send(m.Ack(**self._reply(stop, name, bidder.next_attempt(stop))))

    def _reply(self, request: m.Message, name: str, attempt: int) -> dict[str, Any]:
        return {
            "run": request.run,
            "node": self._node,
            "ue": name,
            "epoch": request.epoch,
            "cycle": request.cycle,
            "round": request.round,
            "attempt": attempt,
            "stamp": request.stamp,
        }

    # Ending

    def _wait_for_bye(self) -> float:
        lease, heartbeat = self._grants.lease, self._attachment.heartbeat
        return lease.seconds + heartbeat if lease else m.HEARTBEATS_MISSED * heartbeat

    def _without_rate(self, served: Iterable[str]) -> list[str]:
        excused = self._away.union(served)
        return [name for name in self._lives if name not in excused]

    def _on_bye(self, bye: m.Bye) -> None:
        if bye.failure:
            self._end("failed", f"the eNodeB ended the run: {bye.failure}")
            return
        if not bye.serving:
            self._grants.confirm(bye.cycle)
        served = self._grants.holders()
        if not self._settings.releases:
            served = self._bidding.granted() if self._bidding.is_current(bye) else ()
        if self._refused:
            self.finish("refused", next(iter(self._refused.values())))
        elif left_out := self._without_rate(served):
            self.finish("degraded", f"the run ended without a rate for {name_some(left_out)}")
        else:
            self.finish("ok")

    def _end_unconfirmed(self) -> None:
        if self._refused:
            self._end("refused", next(iter(self._refused.values())))
        elif self._settings.releases:
            self._end("degraded", f"{_UNCONFIRMED}, and may have given the last rate to others")
        else:
            self.finish("ok", _UNCONFIRMED)

    def _end(self, status: str, reason: str) -> None:
        self._grants.release_all("the run ended without confirming it")
        self.finish(status, reason)
