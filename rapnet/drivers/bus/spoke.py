"""A connecting end of the bus: a UE process, or an eNodeB behind a broker."""

import math
from collections.abc import Iterable

import zmq

from rapnet import limits
from rapnet.drivers.bus.address import Address
from rapnet.drivers.bus.keys import Keys
from rapnet.drivers.bus.port import LONGEST_WAIT, NOBLOCK, POLLIN, Port, Socket
from rapnet.errors import InputError
from rapnet.protocol import wire
from rapnet.protocol.messages import Attach, Message, Refuse, Welcome

_SILENCE = 4.0  # then a socket is made anew: after an oversized frame, none reconnects by itself
_ATTACH_EVERY = 0.5
_HANDSHAKES_BEFORE_BLAMING_KEYS = 5  # one can also fail because the peer died just then
_HANDSHAKE_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class Spoke(Port):
    def __init__(self, address: Address, keys: Keys | None, node_id: str, *, enodeb: bool) -> None:
        if address.port == 0 or address.host == "*":
            raise InputError(f"cannot connect to {address}; name the host and port to reach")
        super().__init__(address)
        self._keys, self._id, self._enodeb = keys, node_id, enodeb
        self._subscriber: Socket | None = None
        self._publish_port = 0
        self._heard: set[Socket] = set()  # since the last upkeep
        self._last_heard: dict[Socket, float] = {}
        self._ever_subscribed = False
        self._attached = -math.inf
        self._failed_handshakes = 0
        self._dial()

    def _connect(self, socket: Socket, port: int) -> None:
        if keys := self._keys:
            self._set_keys(
                socket,
                curve_serverkey=keys.bus_public,
                curve_publickey=keys.public,
                curve_secretkey=keys.secret,
            )
        socket.connect(str(self.address._replace(port=port)))
        self._poller.register(socket, POLLIN)

    def _dial(self) -> None:
        # No routing id is set: a ROUTER ignores a restarted peer that reuses one.
        self._dealer = self._socket(zmq.DEALER, limits.DOWNLINK_BYTES)
        self._dealer.immediate = True  # or hellos would pile up until the eNodeB starts
        self._monitor = self._dealer.get_monitor_socket(_HANDSHAKE_EVENTS)
        self._connect(self._dealer, self.address.port)
        self._poller.register(self._monitor, POLLIN)

    def _subscribe(self) -> None:
        if self._subscriber is not None:
            self._hang_up(self._subscriber)
        self._subscriber = self._socket(zmq.SUB, limits.DOWNLINK_BYTES + 1024)
        self._subscriber.rcvtimeo = int(LONGEST_WAIT * 1000)
        self._subscriber.linger = 0  # or it waits to unsubscribe from a hub that has gone
        self._subscriber.subscribe(wire.topic(""))
        self._subscriber.subscribe(wire.topic(self._id))
        self._connect(self._subscriber, self._publish_port)

    def _hang_up(self, socket: Socket) -> None:
        self._poller.unregister(socket)
        self._last_heard.pop(socket, None)
        socket.close(0)

    def receive(self, seconds: float) -> Iterable[Message]:
        # Prices come on the SUB alone, and a blocking read needs fewer system calls than a poll.
        if not (self._ever_subscribed and self._subscriber and seconds >= LONGEST_WAIT):
            return super().receive(seconds)
        try:
            message = self._read_publication(self._subscriber, 0)
        except zmq.Again:
            return ()
        return (message,) if message else ()

    def _read_publication(self, subscriber: Socket, flags: int) -> Message | None:
        frame = subscriber.recv(flags)
        self._heard.add(subscriber)
        return self._decode(frame[frame.find(0) + 1 :])

    def _read(self, socket: Socket) -> Message | None:
        if socket is self._subscriber:
            return self._read_publication(socket, NOBLOCK)
        if socket is self._monitor:
            self._on_handshake(socket.recv_multipart(NOBLOCK)[0])
            return None
        if socket is not self._dealer:  # replaced since the poll
            raise zmq.Again
        message = self._decode(socket.recv(NOBLOCK))
        self._heard.add(socket)
        if isinstance(message, Welcome):
            if message.port != self._publish_port:
                self._publish_port = message.port
                if not self._enodeb:
                    self._subscribe()
            return None
        if self._enodeb and isinstance(message, Refuse):
            raise InputError(f"{self.address} refused this eNodeB: {message.reason}")
        return message

    def send(self, message: Message, frame: bytes) -> None:
        try:  # noqa: SIM105 (`suppress` would add three calls to every bid)
            self._dealer.send(frame, NOBLOCK)
        except zmq.Again:
            pass

    def upkeep(self, now: float) -> None:
        self._ever_subscribed |= self._subscriber in self._heard
        for socket in filter(None, (self._dealer, self._subscriber)):
            if socket in self._heard or socket not in self._last_heard:
                self._last_heard[socket] = now
            elif now - self._last_heard[socket] > _SILENCE:
                self._renew(socket)
        self._heard.clear()
        if self._enodeb and (not self._publish_port or now - self._attached > _ATTACH_EVERY):
            self._attached = now
            self._attach()

    def _renew(self, socket: Socket) -> None:
        if socket is self._subscriber:
            self._subscribe()
        else:
            self._dealer.disable_monitor()
            self._hang_up(self._monitor)
            self._hang_up(self._dealer)
            self._dial()

    def _attach(self) -> None:
        attach = Attach(run=self._id)
        self.send(attach, wire.encode(attach))

    def _on_handshake(self, report: bytes) -> None:
        event = memoryview(report)[:2].cast("H")[0]  # in native byte order
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._failed_handshakes = 0
            return
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise InputError(
                f"{self.address} does not know this key; use keys from the same rapnet keygen"
            )
        self._failed_handshakes += 1
        if (
            event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
            or self._failed_handshakes >= _HANDSHAKES_BEFORE_BLAMING_KEYS
        ):
            cause = "it wants a key (give --keys)"
            if self._keys:
                cause = "the key is wrong (use keys from the same rapnet keygen), it uses no keys"
            raise InputError(
                f"{self.address} broke off the handshake: {cause}, or it is not rapnet"
            )

    def diagnosis(self) -> str:
        if not self._publish_port:
            return f" (no rapnet bus answers at {self.address})"
        if self._enodeb or self._ever_subscribed:
            return f" (at {self.address})"
        return (
            f" ({self.address} answers, but nothing came from its publishing port "
            f"{self._publish_port}: a firewall may block it, or a broker may have no eNodeB)"
        )
