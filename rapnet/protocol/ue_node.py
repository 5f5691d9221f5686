"""The state machine of a UE process, which hosts one UE or many.

It sends hellos of its own accord, and otherwise only answers: all retrying is the eNodeB's.
"""

from collections.abc import Iterable
from typing import Any

from rapnet.errors import InputError, name_some
from rapnet.protocol import messages as m
from rapnet.protocol.bidder import Bidder, Demands, declared_targets
from rapnet.protocol.config import NodeConfig
from rapnet.protocol.machine import Machine
from rapnet.scenario.settings import Settings
from rapnet.scenario.timeline import lives

_FIRST_HELLO_GAP = 0.01
_LONGEST_HELLO_GAP = 0.1
_HELLO_GAP_PER_UE = 1e-4
_BROADCASTS = ("flag", "price", "bye")


class UeNode(Machine):
    def __init__(self, config: NodeConfig) -> None:
        super().__init__()
        self._node, self._label = config.id, config.name
        self._settings = config.scenario.protocol
        self._lives = lives(config.scenario)
        self._run = ""  # the eNodeB that was last heard calling
        self._initial_bid = self._settings.initial_bid
        self._hellos = 0
        self._latest_call = 0  # the hello that it answered
        self._declared_after = 0  # the last hello before the latest joins
        self._declarations: dict[str, int] = {}  # how often each UE has sent its pending one
        self._present: dict[str, bool] = {}  # as last declared
        self._hello_gap = _FIRST_HELLO_GAP
        self._heartbeat = 0.0
        self._all_admitted = False
        self._heard = 0.0
        self._demands: Demands | None = None
        self._indices: dict[str, int] = {}  # of the UEs in `_demands`
        self._bidders: dict[str, Bidder] = {}
        self._refused: dict[str, str] = {}
        self._final = False  # whether the latest STOP said that no epoch would follow

    def objection(self, message: m.Message) -> str | None:
        if message.from_ue or message.kind in ("attach", "welcome"):
            return f"a UE takes no {message.kind}"
        if message.node != self._node and (message.node or message.kind not in _BROADCASTS):
            return "it is meant for another process"
        if message.run != self._run and not isinstance(message, m.Call):
            return "it belongs to another run"
        return None

    def audience(self) -> Iterable[tuple[str, str]]:
        return ((name, self._node) for name in self._lives)

    def snapshot(self) -> dict[str, Any]:
        bidders = self._bidders
        return {name: bidders[name].snapshot() if name in bidders else {} for name in self._lives}

    def _on_message(self, message: m.Message) -> None:
        self._heard = self.now
        super()._on_message(message)

    # Finding and keeping the eNodeB

    def _on_start(self) -> None:
        self._heard = self.now
        self._on_timer()

    def _on_timer(self) -> None:
        silence, settings = self.now - self._heard, self._settings
        if self._holds_final_rates() and silence >= m.HEARTBEATS_MISSED * self._heartbeat:
            self._conclude("the eNodeB never confirmed the end of the run")
        elif silence >= settings.join_timeout:
            story = "fell silent, and none took its place" if self._run else "did not answer"
            self._finish("failed", f"the eNodeB {story} within {settings.join_timeout:g} s")
        else:
            self._hellos += 1
            self._send(m.Hello(node=self._node, ue=self._label, attempt=self._hellos))
            self._schedule_hello()

    def _schedule_hello(self) -> None:
        gap = self._hello_gap + _HELLO_GAP_PER_UE * len(self._lives)
        # After an unanswered hello, hurry: a burst of loss must not pass for a dead eNodeB.
        at_ease = self._all_admitted and self.now - self._heard < 1.5 * self._heartbeat
        self.deadline = self.now + (self._heartbeat if at_ease else gap)
        self._hello_gap = min(self._hello_gap * 1.3, _LONGEST_HELLO_GAP)

    def _on_interrupt(self) -> None:
        if self._run:
            self._send(m.Quit(run=self._run, node=self._node, ue=self._label))
        self._finish("ok", "interrupted")

    def _on_call(self, call: m.Call) -> None:
        if not call.hello:  # the eNodeB's own idea, at a new scenario time
            if call.run != self._run:
                return
        elif self._latest_call <= call.hello <= self._hellos:
            self._latest_call = call.hello
        else:  # overtaken, so perhaps from an eNodeB that has died since
            return
        if call.run != self._run:
            self._run, self._declared_after, self._final = call.run, 0, False
            self._note("found", run=call.run)
        if self._settings.initial_bid == Settings().initial_bid:  # this UE was given none
            self._initial_bid = call.initial_bid
        self._heartbeat = call.heartbeat
        admitted = {*call.admitted, *self._refused}
        missing = [name for name in self._lives if name not in admitted]
        if not missing:
            self._all_admitted, self._declarations = True, {}
        elif not call.hello or call.hello > self._declared_after:  # else joins are on their way
            self._declared_after = self._hellos
            for name in missing:
                self._declare(name, call)
            self._all_admitted, self._hello_gap = False, _FIRST_HELLO_GAP
            self._schedule_hello()

    def _declare(self, name: str, call: m.Call) -> None:
        moment = self._lives[name].at(call.time)
        attempt = self._declarations[name] = self._declarations.get(name, 0) + 1
        fields = self._reply(call, name, attempt)
        fields.update(time=call.time, revision=moment.revision, next=moment.next)
        self._present[name] = moment.present
        if moment.present:
            targets = declared_targets(moment.ue)
            self._send(m.Join(**fields, initial_bid=self._initial_bid, targets=targets))
        else:
            self._send(m.Leave(**fields))

    def _on_refuse(self, refuse: m.Refuse) -> None:
        if refuse.ue in self._lives and refuse.ue not in self._refused:
            self._refused[refuse.ue] = refuse.reason
            self._bidders.pop(refuse.ue, None)
            self._note("refused", ue=refuse.ue, reason=refuse.reason)
            if len(self._refused) == len(self._lives):
                self._finish("refused", refuse.reason)

    # Bidding

    def _on_flag(self, flag: m.Flag) -> None:
        if not self._is_current(flag, or_older=True):
            try:
                self._prepare(flag)
            except InputError as error:  # the eNodeB's rule is a plugin that this host lacks
                self._finish("refused", str(error))
                return
        if self._demands is None or not self._is_current(flag):
            return
        for name in [flag.ue] if flag.ue else self._indices:
            if name in self._indices:
                if name not in self._bidders:
                    index = self._indices[name]
                    self._bidders[name] = Bidder(self._demands, index, self._initial_bid)
                attempt = self._bidders[name].next_attempt(flag)
                self._send(m.Ready(**self._reply(flag, name, attempt)))

    def _prepare(self, flag: m.Flag) -> None:
        moments = (life.at(flag.time) for life in self._lives.values())
        ues = [x.ue for x in moments if x.present and x.ue.name not in self._refused]
        self._demands = Demands(flag, ues) if ues else None
        self._indices = {ue.name: index for index, ue in enumerate(ues)}
        self._bidders = {}
        self.epoch, self.round, self._final = flag.epoch, 0, False

    def _is_current(self, message: m.Message, *, or_older: bool = False) -> bool:
        if self._demands is None or message.run != self._demands.flag.run:
            return False
        cycle = self._demands.flag.cycle
        return message.cycle == cycle or (or_older and message.cycle < cycle)

    def _on_price(self, price: m.Price) -> None:
        if not self._is_current(price):
            return
        self.round = max(self.round, price.round)
        for name in [price.ue] if price.ue else self._bidders:
            bidder = self._bidders.get(name)
            if bidder and (offer := bidder.offer(price)):
                fields = self._reply(price, name, bidder.next_attempt(price))
                self._send(m.Bid(**fields, bids=list(offer.bids), clipped=offer.clipped))

    def _on_stop(self, stop: m.Stop) -> None:
        bidder = self._bidders.get(stop.ue)
        if bidder is None or not self._is_current(stop):
            return
        self.round = stop.round
        if bidder.rate is None:
            held = bidder.accept(stop.rate)
            where = {"run": stop.run, "cycle": stop.cycle, "time": bidder.flag.time}
            self._note("split", ue=stop.ue, **where, **held)
            self._final = stop.last
        self._send(m.Ack(**self._reply(stop, stop.ue, bidder.next_attempt(stop))))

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

    # Ending. A STOP is not the end: if another UE is then evicted, there is a new allocation.

    def _holds_final_rates(self) -> bool:
        return self._final and not self._without_rate()

    def _without_rate(self) -> list[str]:
        served = {name for name, bidder in self._bidders.items() if bidder.rate is not None}
        return [
            name for name in self._lives if self._present.get(name, True) and name not in served
        ]

    def _on_bye(self, bye: m.Bye) -> None:
        if bye.failure:
            self._finish("failed", f"the eNodeB ended the run: {bye.failure}")
            return
        if not self._is_current(bye):  # the others went on without this process
            self._bidders = {}
        self._conclude("")

    def _conclude(self, caveat: str) -> None:
        if self._refused:
            self._finish("refused", next(iter(self._refused.values())))
        elif left_out := self._without_rate():
            self._finish("degraded", f"the run ended without a rate for {name_some(left_out)}")
        else:
            self._finish("ok", caveat)
