"""Writing to a pipe whose reader may have been cut off, without ever waiting for it."""

import os
import threading
from contextlib import suppress
from queue import Empty, SimpleQueue

HEARTBEAT_EVERY = 0.5
READ_BYTES = 2**16


class Sender:
    """Writes to a descriptor from a thread, and closes it at the end."""

    def __init__(self, descriptor: int) -> None:
        self.heartbeat = b""  # written whenever there has been nothing else to write for a while
        self._descriptor = descriptor
        self._queue: SimpleQueue[bytes | None] = SimpleQueue()
        self.is_open = True
        threading.Thread(target=self._write, daemon=True).start()

    @property
    def backlog(self) -> int:
        """How many pieces are waiting."""
        return self._queue.qsize()

    def send(self, data: bytes) -> None:
        if self.is_open:
            self._queue.put(data)

    def close(self) -> None:
        self.is_open = False
        self._queue.put(None)

    def _write(self) -> None:
        with suppress(OSError):  # the peer is gone, as its own pipe will tell
            while (data := self._next()) is not None:
                remaining = memoryview(data)
                while remaining:
                    remaining = remaining[os.write(self._descriptor, remaining) :]
        self.is_open = False
        os.close(self._descriptor)

    def _next(self) -> bytes | None:
        try:
            return self._queue.get(timeout=HEARTBEAT_EVERY)
        except Empty:
            return self.heartbeat
