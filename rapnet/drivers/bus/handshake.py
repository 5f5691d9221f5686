"""What failed handshakes prove.

A hub hangs up on a client that has the wrong key for it. So does a port forwarder whose far end
is not up yet, and a hub that dies just then. Only the peer's own greeting tells them apart.
"""

import zmq

from rapnet.drivers.bus.address import Address
from rapnet.drivers.bus.dialing import Inquiry, mechanism_at
from rapnet.errors import InputError

EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)

_FAILURES_BEFORE_ASKING = 3
_GREETINGS_BEFORE_BLAMING_KEYS = 3  # with nothing but failed handshakes between them
_ADVICE = "use keys from the same rapnet keygen"


class Handshakes:
    """Raises `InputError` once it is certain that no handshake with the hub can succeed."""

    def __init__(self, address: Address, *, with_keys: bool) -> None:
        self._address = address
        self._mechanism = "CURVE" if with_keys else "NULL"
        self._failures = self._greetings = 0
        self._inquiry: Inquiry[str | None] | None = None
        self.failing = False

    def note(self, event: int, target: Address) -> None:
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise InputError(f"{self._address} does not know this key; {_ADVICE}")
        self.failing = event != zmq.EVENT_HANDSHAKE_SUCCEEDED
        if not self.failing:
            self._failures, self._greetings, self._inquiry = 0, 0, None
        elif self._inquiry is None:
            self._failures += 1
            if self._failures >= _FAILURES_BEFORE_ASKING:
                self._failures, self._inquiry = 0, Inquiry(lambda: mechanism_at(target))

    def judge(self) -> None:
        if self._inquiry is None or self._inquiry.is_alive():
            return
        theirs, self._inquiry = self._inquiry.answer, None
        self._greetings = self._greetings + 1 if theirs else 0
        if theirs and (cause := self._cause(theirs)):
            raise InputError(f"{self._address} broke off the handshake: {cause}")

    def _cause(self, theirs: str) -> str | None:
        if theirs not in ("NULL", "CURVE"):
            return "it is not rapnet; check the port"
        if theirs != self._mechanism:
            return (
                "it uses no keys; leave out --keys"
                if theirs == "NULL"
                else "it wants a key; give --keys"
            )
        if self._greetings < _GREETINGS_BEFORE_BLAMING_KEYS:
            return None
        if theirs == "CURVE":
            return f"the key is wrong; {_ADVICE}"
        return "it is not rapnet's bus, or this is its publishing port; check the port"
