"""Carrying the bus inside the agents' connections to the launcher, where only ssh gets through.

UEs connect to two ports that their agent opens on loopback. The bytes go to the launcher, on to
the eNodeB's agent, and from there to the eNodeB's own ports. This needs no port forwarding, which
servers often forbid, and the bus's encryption still runs from end to end.
"""

import asyncio
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from rapnet.drivers.bus.address import Address
from rapnet.launcher.control import Segment

_PORTS = 2  # of a hub
_BACKLOG = 4096


class Tunnel:
    def __init__(self, send: Callable[[Segment], None]) -> None:
        self.exits: list[Address] = []  # the hub's ports, on the eNodeB's host
        self.send = send
        self.streams: dict[bytes, _Stream] = {}
        self._dialing: set[asyncio.Task[None]] = set()
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def open_entrances(self) -> list[Address]:
        """Listen here for each of the hub's ports."""
        listening = (self._listen(port) for port in range(_PORTS))
        return [asyncio.run_coroutine_threadsafe(x, self._loop).result() for x in listening]

    def deliver(self, segment: Segment) -> None:
        """Take a segment from the other end, on any thread."""
        self._loop.call_soon_threadsafe(self._deliver, segment)

    async def _listen(self, port: int) -> Address:
        server = await self._loop.create_server(
            partial(self._accept, port), "127.0.0.1", 0, backlog=_BACKLOG
        )
        return Address(*server.sockets[0].getsockname())

    def _accept(self, port: int) -> "_Stream":
        stream = _Stream(self, os.urandom(8))
        self.send(Segment(stream.name, opens=port))
        return stream

    def _deliver(self, segment: Segment) -> None:
        if segment.opens is not None:
            task = self._loop.create_task(self._dial(_Stream(self, segment.stream), segment.opens))
            self._dialing.add(task)
            task.add_done_callback(self._dialing.discard)
        elif stream := self.streams.get(segment.stream):
            stream.write(segment.data)

    async def _dial(self, stream: "_Stream", port: int) -> None:
        try:
            await self._loop.create_connection(lambda: stream, *self.exits[port])
        except OSError as error:  # the eNodeB is restarting, and the UE will try again
            stream.connection_lost(error)


class _Stream(asyncio.Protocol):
    """This host's end of one connection."""

    def __init__(self, tunnel: Tunnel, name: bytes) -> None:
        self.name, self._tunnel = name, tunnel
        self._transport: asyncio.Transport | None = None
        self._early: list[bytes] = []
        tunnel.streams[name] = self

    def write(self, data: bytes) -> None:
        if self._transport is None:
            self._early.append(data)
        elif data:
            self._transport.write(data)
        else:  # closing would tell the peer nothing while a forked node holds a copy of the socket
            with suppress(OSError):
                self._transport.write_eof()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        for data in self._early:
            self.write(data)

    def data_received(self, data: bytes) -> None:
        self._tunnel.send(Segment(self.name, data))

    def connection_lost(self, exc: Exception | None) -> None:
        if self._tunnel.streams.pop(self.name, None):
            self._tunnel.send(Segment(self.name))
