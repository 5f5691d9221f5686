"""What a station needs of its end of the bus, whether it hosts the bus or connects to it."""

import errno
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Self

import zmq

from rapnet import limits
from rapnet.drivers.bus.address import Address
from rapnet.errors import InputError, RapnetError
from rapnet.protocol import wire
from rapnet.protocol.messages import Message

Socket = zmq.Socket[bytes]

# Plain integers: pyzmq's enums run Python code for each operation.
NOBLOCK, SNDMORE, POLLIN = int(zmq.NOBLOCK), int(zmq.SNDMORE), int(zmq.POLLIN)

LONGEST_WAIT = 0.05

_BURST = 500  # messages read before timers get a turn, so that a flood cannot starve them
_LINGER_MS = 1000  # 0 would discard the last messages, and the default waits for ever
_QUEUE_LENGTH = 10 * limits.UES_PER_PROCESS  # past it a socket drops, and the eNodeB asks again


class Port:
    def __init__(self, address: Address) -> None:
        self.address = address.resolved()
        self._poller = zmq.Poller()
        self.reject: Callable[[str], None] = lambda reason: None
        self._context = zmq.Context()

    def receive(self, seconds: float) -> Iterable[Message]:
        """What arrives within this time, or within `LONGEST_WAIT` if that is shorter."""
        return self.sweep(min(seconds, LONGEST_WAIT))

    def sweep(self, seconds: float) -> Iterator[Message]:
        """Like `receive`, but sure to look at every socket."""
        for socket, _ in self._poller.poll(math.ceil(seconds * 1000) if seconds > 0 else 0):
            with suppress(zmq.Again):
                for _ in range(_BURST):
                    if message := self._read(socket):
                        yield message

    def _read(self, socket: Socket) -> Message | None:
        """Take one thing off a socket. Raises `zmq.Again` if there is none."""
        raise NotImplementedError

    def send(self, message: Message, frame: bytes) -> None:
        """Never blocks. A message that cannot go now is lost, as the protocol allows."""
        raise NotImplementedError

    def upkeep(self, now: float) -> None:
        """Called several times a second, for upkeep."""

    def diagnosis(self) -> str:
        """What to add to the news that the peer never answered."""
        return ""

    def _socket(self, kind: int, largest_frame: int) -> Socket:
        try:
            socket: Socket = self._context.socket(kind)
        except zmq.ZMQError as error:
            hint = "; raise the open-file limit (ulimit -n)" if error.errno == errno.EMFILE else ""
            raise RapnetError(f"cannot open a socket: {error.strerror}{hint}") from error
        socket.linger, socket.sndhwm = _LINGER_MS, _QUEUE_LENGTH
        socket.maxmsgsize = largest_frame
        socket.ipv6 = self.address.is_ipv6  # set for IPv4 too, it breaks some binds
        return socket

    def _set_keys(self, socket: Socket, **keys: str | None) -> None:
        try:
            for option, key in keys.items():
                setattr(socket, option, str(key).encode())
        except zmq.ZMQError:
            raise InputError("the key file is damaged; make new keys with rapnet keygen") from None

    def _decode(self, frame: bytes) -> Message | None:
        try:
            return wire.decode(frame)
        except wire.MalformedError as error:
            self.reject(f"malformed: {error}")
            return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._context.destroy()


def raise_open_file_limit() -> int | None:
    """Raise the limit as far as the system lets a user, and return it where there is one."""
    try:
        import resource
    except ImportError:  # Windows
        return None
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (hard, 10240):  # macOS refuses its own hard limit
        if soft != resource.RLIM_INFINITY and (wanted > soft or wanted == resource.RLIM_INFINITY):
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                break
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return None if limit == resource.RLIM_INFINITY else limit
