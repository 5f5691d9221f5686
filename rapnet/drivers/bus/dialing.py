"""What a spoke must find out before and beside ZeroMQ: where the hub is, and what it speaks.

Whatever can block runs on a thread, because a node must keep answering meanwhile.
"""

import math
import socket
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Generic, TypeVar

from rapnet.drivers.bus.address import Address, look_up
from rapnet.errors import InputError

T = TypeVar("T")


_LOOK_UP_EVERY = 0.5
_USUAL_LOOK_UP = 0.02
_GREETING_WAIT = 15.0
# The start of a ZMTP 3 greeting (RFC 23). A peer answers with all of its own.
_SIGNATURE = b"\xff" + bytes(8) + b"\x7f\x03"
_MECHANISM = slice(12, 32)


class Inquiry(threading.Thread, Generic[T]):
    """A question to the network. Once the thread has ended, `answer` or `error` is set."""

    def __init__(self, ask: Callable[[], T]) -> None:
        super().__init__(daemon=True)
        self._ask = ask
        self.answer: T | None = None
        self.error: OSError | None = None
        self.start()

    def run(self) -> None:
        try:
            self.answer = self._ask()
        except OSError as error:
            self.error = error


class Resolver:
    """The addresses of a host whose name may not exist yet, or may move."""

    def __init__(self, address: Address) -> None:
        self._host = address.host
        self.hosts = look_up(address.host) if address.is_numeric else []
        self.failure = ""  # of the latest look-up
        self._inquiry: Inquiry[list[str]] | None = None
        self._due = math.inf if self.hosts else -math.inf
        try:
            address.host.encode("idna")
        except UnicodeError:
            raise InputError(f"cannot resolve the host {address.host!r}: not a name") from None

    def refresh(self, now: float) -> None:
        """Look the name up again if it is time. While that fails, the old addresses stand."""
        if self._inquiry is None and now >= self._due:
            self._inquiry = Inquiry(lambda: look_up(self._host))
            if self._due == -math.inf:
                self._inquiry.join(_USUAL_LOOK_UP)
            self._due = now + _LOOK_UP_EVERY
        if self._inquiry and not self._inquiry.is_alive():
            inquiry, self._inquiry = self._inquiry, None
            self.hosts = inquiry.answer or self.hosts
            self.failure = str(inquiry.error.strerror) if inquiry.error else ""


def endpoint(target: Address) -> str:
    """The endpoint for ZeroMQ to connect to, with a source port that cannot be the target's.

    Left to choose, the kernel sooner or later takes the very port that nobody listens on yet. The
    socket is then connected to itself, and keeps the eNodeB from binding.
    """
    if not target.is_own:
        return str(target)
    source = Address("::" if target.is_ipv6 else "0.0.0.0", target.port)
    with suppress(OSError), ExitStack() as held:
        while source.port == target.port:
            probe = held.enter_context(socket.socket(target.family))
            probe.bind((source.host, 0))
            source = source._replace(port=probe.getsockname()[1])
    if source.port == target.port:  # no other port is free
        return str(target)
    return f"{source};{str(target).removeprefix('tcp://')}"


def mechanism_at(target: Address) -> str | None:
    """The security mechanism that the peer's greeting names, or None if it hangs up instead."""
    greeting = b""
    with socket.create_connection(target, _GREETING_WAIT) as connection:
        connection.sendall(_SIGNATURE)
        while len(greeting) < _MECHANISM.stop:
            if not (more := connection.recv(64)):
                return None
            greeting += more
            if greeting[0] != _SIGNATURE[0]:
                return "unknown"
    return greeting[_MECHANISM].rstrip(b"\0").decode("ascii", "replace")
