"""The launcher's agent on one host: it starts that host's nodes, and restarts or ends them.

Orders come on standard input and reports go to standard output, directly or through ssh. The end
of standard input ends the nodes, which is why none outlives a launcher, however that dies.
"""

import math
import multiprocessing
import os
import shutil
import socket
import sys
import threading
import time
import warnings
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path

import msgspec

from rapnet.drivers.bus.descriptors import raise_open_file_limit
from rapnet.journal.writer import import_structlog
from rapnet.launcher import child, talk
from rapnet.version import __version__

_SHIP_EVERY = 0.2
_CHUNK_BYTES = 2**20
_HALT_WAIT = 4.0  # then nodes are killed
_ORDER_WAIT = 600.0  # a launcher that has been cut off sends no end of input
_RECEIPT_WAIT = 30.0
_FILES_PER_NODE = 4  # three here, and a spare; the eNodeB needs two for each


@dataclass
class _Node:
    order: talk.NodeOrder
    spent: list[str] = field(default_factory=list)
    process: BaseProcess | None = None
    restart_at: float = math.inf


class Agent:
    def __init__(self, start_method: str) -> None:
        self._processes = multiprocessing.get_context(start_method)
        self._orders, inbox = multiprocessing.Pipe(duplex=False)
        # What a plugin prints must not pass for a report.
        self._output = os.dup(1)
        os.dup2(2, 1)
        threading.Thread(target=_forward_input, args=(inbox,), daemon=True).start()
        self._running: dict[Connection, _Node] = {}
        self._resting: list[_Node] = []
        self._unstarted: list[Connection] = []  # ready, and waiting for the address
        self._address: str | None = None
        self._kill_at = math.inf
        self._orphaned = False
        self._shipped: dict[Path, int] = {}

    def serve(self) -> None:
        reached_at = os.environ.get("SSH_CONNECTION", "").split()[2:3]
        self._report(talk.Banner(__version__, "".join(reached_at), socket.gethostname()))
        import_structlog()  # once, before forking
        start = self._next_order(_ORDER_WAIT)
        if not isinstance(start, talk.Start):
            return
        try:
            self._start(start)
        except OSError as error:
            self._report(talk.Failed(f"cannot start the nodes: {error}", bad_input=True))
            self._halt()
        self._supervise(start.remote)
        self._report(talk.Done())
        while start.remote and (order := self._next_order(_RECEIPT_WAIT)):
            if isinstance(order, talk.Received):
                shutil.rmtree(self._folder, ignore_errors=True)

    def _start(self, start: talk.Start) -> None:
        self._folder = Path(start.folder)
        if start.remote:
            self._folder = Path(start.workdir or talk.REMOTE_WORKDIR).expanduser() / start.folder
            self._folder.mkdir(parents=True)
        limit = raise_open_file_limit()
        if limit and limit < (needed := 32 + _FILES_PER_NODE * len(start.nodes)):
            raise OSError(
                f"they need {needed} open files, and the limit is {limit}; "
                "raise it (ulimit -n), or use fewer --processes"
            )
        for order in start.nodes:
            self._spawn(_Node(order))

    def _spawn(self, node: _Node) -> None:
        ours, theirs = multiprocessing.Pipe()
        forking = self._processes.get_start_method() == "fork"
        inherited = [ours, *self._running] if forking else []
        arguments = (msgspec.json.encode(node.order), node.spent, self._folder, theirs, inherited)
        process = self._processes.Process(target=child.main, args=arguments)  # type: ignore[attr-defined]
        process.start()
        theirs.close()
        node.process, node.restart_at, self._running[ours] = process, math.inf, node

    def _supervise(self, remote: bool) -> None:
        began = ship_at = time.monotonic()
        while self._running or self._resting:
            wake = min([ship_at, *(node.restart_at for node in self._resting)])
            sources = [*self._running, *([] if self._orphaned else [self._orders])]
            for source in wait(sources, max(0.0, wake - time.monotonic())):
                if source is self._orders:
                    self._obey(self._next_order(0))
                elif isinstance(source, type(self._orders)) and source in self._running:
                    self._hear(source)
            now = time.monotonic()
            for node in [node for node in self._resting if node.restart_at <= now]:
                self._resting.remove(node)
                self._spawn(node)
            if self._address is None and now > began + _ORDER_WAIT:
                self._halt()
            if now >= self._kill_at:
                for node in self._running.values():
                    assert node.process is not None
                    node.process.kill()
            if now >= ship_at:
                ship_at = now + _SHIP_EVERY
                if remote:
                    self._ship_logs()
        if remote:
            self._ship_logs()

    def _next_order(self, timeout: float) -> talk.Order | None:
        if self._orphaned or not self._orders.poll(timeout):
            return None
        raw = self._orders.recv_bytes()
        self._orphaned = not raw
        order: talk.Order | None = msgspec.json.decode(raw, type=talk.Order) if raw else None
        return order

    def _obey(self, order: talk.Order | None) -> None:
        if isinstance(order, talk.Go):
            self._address = order.address
            self._release()
        else:
            self._halt()

    def _release(self) -> None:
        while self._address and self._unstarted:
            with suppress(OSError):
                self._unstarted.pop().send(self._address)

    def _halt(self) -> None:
        self._resting.clear()
        self._kill_at = min(self._kill_at, time.monotonic() + _HALT_WAIT)
        for connection in self._running:
            with suppress(OSError):
                connection.send(None)

    def _hear(self, connection: Connection) -> None:
        node = self._running[connection]
        try:
            report = connection.recv()
        except (EOFError, OSError):
            self._bury(connection, node)
            return
        if isinstance(report, talk.Ready):
            node.order.bind = report.address or None  # a restarted eNodeB needs the same port
            self._unstarted.append(connection)
            self._release()
        elif isinstance(report, talk.Crashed) and report.restart_after is not None:
            node.spent.append(report.fault)
            node.restart_at = time.monotonic() + report.restart_after
        self._report(report)

    def _bury(self, connection: Connection, node: _Node) -> None:
        assert node.process is not None
        del self._running[connection]
        connection.close()
        node.process.join()
        if node.restart_at < math.inf and self._kill_at == math.inf:
            self._resting.append(node)
        else:
            self._report(talk.Exited(node.order.bind is not None, node.process.exitcode or 0))

    def _ship_logs(self) -> None:
        for path in sorted(self._folder.glob("*.jsonl")):
            with path.open("rb") as file:
                file.seek(self._shipped.get(path, 0))
                while chunk := file.read(_CHUNK_BYTES):
                    self._report(talk.LogChunk(path.name, zlib.compress(chunk, 1)))
                self._shipped[path] = file.tell()

    def _report(self, report: talk.Banner | talk.Report) -> None:
        remaining = memoryview(talk.line(report))
        with suppress(OSError):  # the launcher is gone, as the end of standard input will tell
            while remaining:
                remaining = remaining[os.write(self._output, remaining) :]


def _forward_input(inbox: Connection) -> None:
    """Pass on standard input by the line, and then an empty one. Windows cannot wait on a pipe."""
    with suppress(OSError), os.fdopen(os.dup(0), "rb") as source:
        for raw in source:
            if raw.endswith(b"\n"):
                inbox.send_bytes(raw)
    inbox.send_bytes(b"")


def main() -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # nodes do no linear algebra, and threads cost memory
    # The only other thread sits in a read, and holds nothing that a node needs.
    warnings.filterwarnings("ignore", message=".*fork.*", category=DeprecationWarning)
    # Forking spares each node the imports. It is safe only on Linux.
    default = "fork" if sys.platform == "linux" else "spawn"
    Agent(os.environ.get("RAPNET_START_METHOD", default)).serve()
    os._exit(0)  # without waiting for that thread


if __name__ == "__main__":
    main()
