"""The processes that the launcher starts: ssh, a local agent, or pip.

No call here can hang on a dead host. The end of a pipe is never waited for, because under a
ControlMaster it is the master that holds the pipes, whatever becomes of the process.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress

from rapnet.errors import RapnetError
from rapnet.launcher.pipes import READ_BYTES, Sender

_LAST_WORDS_WAIT = 2.0


class Command:
    def __init__(
        self, words: list[str], env: Mapping[str, str] | None, on_output: Callable[[bytes], None]
    ) -> None:
        """`on_output` is called on another thread, and at the end of the output with no bytes."""
        self._process = subprocess.Popen(
            words,
            env=env,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            # Out of Ctrl-C's reach, so that the launcher can end things in order.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert self._process.stdin is not None
        with self._process.stdin as given:
            self.input = Sender(os.dup(given.fileno()))
        self.echo_errors = False
        self._heard = time.monotonic()
        self._errors: deque[str] = deque(maxlen=20)
        self._readers = [
            threading.Thread(target=self._read_output, args=(on_output,), daemon=True),
            threading.Thread(target=self._read_errors, daemon=True),
        ]
        for reader in self._readers:
            reader.start()

    @property
    def silence(self) -> float:
        """The seconds since the last output."""
        return time.monotonic() - self._heard

    def outcome(self, wait: float | None = _LAST_WORDS_WAIT) -> tuple[int | None, str]:
        """The exit code, which is None if it still runs after `wait`, and its last errors."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(wait)
            self._readers[1].join(_LAST_WORDS_WAIT)
        return self._process.returncode, "".join(tuple(self._errors))

    def end(self, wait: float) -> None:
        """Close its input, and kill it with its children unless it ends within `wait`."""
        self.input.close()
        try:
            self._process.wait(wait)
        except subprocess.TimeoutExpired:
            with suppress(OSError):
                if sys.platform != "win32":
                    os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()
            self._process.wait()

    def _read_output(self, on_output: Callable[[bytes], None]) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as output:
            while data := output.read(READ_BYTES):
                self._heard = time.monotonic()
                on_output(data)
        on_output(b"")

    def _read_errors(self) -> None:
        assert self._process.stderr is not None
        with self._process.stderr as errors:
            while data := errors.read(READ_BYTES):
                self._errors.append(text := data.decode(errors="replace"))
                if self.echo_errors and sys.stderr:
                    with suppress(OSError):
                        sys.stderr.write(text)


class Commands:
    """All that one run has started, from any thread, so that none outlives it."""

    def __init__(self) -> None:
        self._started: list[Command] = []
        self._lock = threading.Lock()
        self._ended = False

    def start(
        self,
        words: list[str],
        on_output: Callable[[bytes], None],
        env: Mapping[str, str] | None = None,
    ) -> Command:
        with self._lock:
            if self._ended:
                raise RapnetError("the run has ended")
            self._started.append(Command(words, env, on_output))
            return self._started[-1]

    def end(self, wait: float) -> None:
        with self._lock:
            self._ended = True
        for command in self._started:
            command.input.close()
        deadline = time.monotonic() + wait
        for command in self._started:
            command.end(max(0.0, deadline - time.monotonic()))
