"""The launcher's end of the connection to one agent. No call here can hang on a dead host."""

import subprocess
import sys
import threading
from collections import deque
from contextlib import suppress
from queue import SimpleQueue

import msgspec

from rapnet.launcher import ssh, talk
from rapnet.scenario.hosts import Host
from rapnet.version import __version__

_BANNER_WAIT = 60.0

Inbox = SimpleQueue[tuple["Channel", talk.Report | None]]  # None: the connection has ended


class Channel:
    def __init__(self, host: Host, inbox: Inbox) -> None:
        self.host = host
        self.banner: talk.Banner | None = None
        self._inbox = inbox
        self._outbox: SimpleQueue[bytes | None] = SimpleQueue()
        self._complaints: deque[str] = deque(maxlen=20)
        self._greeted = threading.Event()
        self._process: subprocess.Popen[bytes] | None = None

    def open(self, installed: bool) -> None:
        self._process = subprocess.Popen(
            ssh.agent_command(self.host, installed),
            env=ssh.agent_environment(self.host),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            # Out of Ctrl-C's reach, so that the launcher can end things in order.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._listener = threading.Thread(target=self._hear_complaints, daemon=True)
        self._listener.start()
        for job in (self._read, self._write):
            threading.Thread(target=job, daemon=True).start()

    def check(self) -> str | None:
        """Wait for the agent's banner. Return what is wrong with the host, if anything is."""
        self._greeted.wait(_BANNER_WAIT)
        if self.banner is None:
            return self.explain_end()
        if self.banner.rapnet != __version__:
            return (
                f"it has rapnet {self.banner.rapnet}, and this is {__version__}; "
                "add --install, or set python in the host file"
            )
        return None

    def explain_end(self) -> str:
        assert self._process is not None
        self._listener.join(2)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(2)
        return ssh.explain(self.host, self._process.poll(), "".join(self._complaints))

    def send(self, order: talk.Order) -> None:
        self._outbox.put(talk.line(order))

    def hang_up(self) -> None:
        self._outbox.put(None)

    def reap(self, patience: float) -> None:
        if self._process is not None:
            try:
                self._process.wait(patience)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()

    def _read(self) -> None:
        assert self._process is not None and self._process.stdout is not None
        with self._process.stdout as reports:
            for raw in reports:
                with suppress(msgspec.DecodeError, UnicodeError):  # a login script's chatter
                    if self.banner is None:
                        start = raw.find(b'{"rapnet"')
                        self.banner = msgspec.json.decode(raw[start:], type=talk.Banner)
                        self._greeted.set()
                    else:
                        self._inbox.put((self, msgspec.json.decode(raw, type=talk.Report)))
        self._greeted.set()
        self._inbox.put((self, None))

    def _write(self) -> None:
        assert self._process is not None and self._process.stdin is not None
        with suppress(OSError), self._process.stdin as orders:
            while (raw := self._outbox.get()) is not None:
                orders.write(raw)
                orders.flush()

    def _hear_complaints(self) -> None:
        assert self._process is not None and self._process.stderr is not None
        with self._process.stderr as complaints:
            for raw in complaints:
                text = raw.decode(errors="replace")
                self._complaints.append(text)
                if self.banner and self.host.local:  # what a plugin prints
                    sys.stderr.write(text)
