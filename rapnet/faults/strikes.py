"""Faults that strike a node itself as a message passes."""

from collections.abc import Sequence

from rapnet.faults.trigger import Trigger
from rapnet.protocol.messages import Message
from rapnet.scenario.fault import Fault


class Strikes:
    def __init__(self, faults: Sequence[Fault], seed: int, *, at_ue: bool) -> None:
        self._triggers = [Trigger(fault, seed) for fault in faults if fault.strikes_node]
        self._at_ue = at_ue
        self._spent: set[tuple[str | int | None, ...]] = set()

    def __bool__(self) -> bool:
        return bool(self._triggers)

    def at(self, message: Message) -> Trigger | None:
        for trigger in self._triggers:
            victim = str(trigger.fault.ue)
            anothers = self._at_ue and message.ue and victim not in message.names
            if not anothers and trigger.hits(message, victim) and self._is_new(trigger, message):
                return trigger
        return None

    def _is_new(self, trigger: Trigger, message: Message) -> bool:
        """A pause strikes once in each epoch and round that it names, and not at each retry."""
        fault = trigger.fault
        if fault.p is not None:
            return True
        occasion = trigger.spec, fault.epoch and message.epoch, fault.round and message.round
        is_new = occasion not in self._spent
        self._spent.add(occasion)
        return is_new
