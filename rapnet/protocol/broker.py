"""The standalone broker's state machine, which passes on the current run's messages."""

from collections.abc import Iterable

from rapnet.protocol import messages as m
from rapnet.protocol.machine import Machine


class Broker(Machine):
    def __init__(self) -> None:
        super().__init__()
        self._nodes: dict[str, str] = {}
        self._run = ""

    def objection(self, message: m.Message) -> str | None:
        if message.from_ue and message.run != self._run and not isinstance(message, m.Hello):
            return "it belongs to another run"
        return None

    def audience(self) -> Iterable[tuple[str, str]]:
        return self._nodes.items()

    def _on_message(self, message: m.Message) -> None:
        self.epoch, self.round = message.epoch, message.round
        if not message.from_ue:
            self._run = message.run
        if isinstance(message, m.Declaration):
            self._nodes[message.ue] = message.node
        elif isinstance(message, m.Call):  # also tells of UEs that joined before the broker started
            self._nodes.update(dict.fromkeys(message.admitted, message.node))
        self.send(message)
