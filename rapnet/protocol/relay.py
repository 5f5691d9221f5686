"""The standalone broker's state machine, which passes on all that it is given."""

from collections.abc import Iterable

from rapnet.protocol import messages as m
from rapnet.protocol.machine import Machine


class Relay(Machine):
    def __init__(self) -> None:
        super().__init__()
        self._nodes: dict[str, str] = {}

    def audience(self) -> Iterable[tuple[str, str]]:
        return self._nodes.items()

    def _on_message(self, message: m.Message) -> None:
        self.epoch, self.round = message.epoch, message.round
        if isinstance(message, m.Declaration):
            self._nodes[message.ue] = message.node
        elif isinstance(message, m.Call):  # also tells of UEs that joined before the broker started
            self._nodes.update(dict.fromkeys(message.admitted, message.node))
        self._send(message)
