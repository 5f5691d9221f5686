"""A port forwarder on loopback, which can also stand for a slow link."""

import asyncio
import threading
from contextlib import suppress


class Forwarder:
    """Passes connections on to a port of 127.0.0.1, or closes them while nothing listens there."""

    def __init__(self, round_trip=0.0):
        self.accepted = 0
        self._round_trip = round_trip
        self._servers = []
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def forward(self, port, host="127.0.0.1", own_port=0):
        async def accept(reader, writer):
            self.accepted += 1
            with suppress(OSError, asyncio.CancelledError):
                # TCP's own handshake, after which the far end accepts half a trip later.
                await asyncio.sleep(self._round_trip)
                far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
                await asyncio.gather(self._pass(reader, far_writer), self._pass(far_reader, writer))
            writer.close()

        self._servers.append(self._call(asyncio.start_server(accept, host, own_port)))
        return self._servers[-1].sockets[0].getsockname()[1]

    async def _pass(self, reader, writer):
        try:
            while data := await reader.read(2**16):
                self._loop.call_later(self._round_trip / 2, writer.write, data)
        finally:
            self._loop.call_later(self._round_trip / 2 + 0.01, writer.close)

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(10)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        async def close():
            for server in self._servers:
                server.close()
            for task in asyncio.all_tasks() - {asyncio.current_task()}:
                task.cancel()
            await asyncio.sleep(0.02)

        self._call(close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
