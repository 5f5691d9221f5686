"""Stopping this process for a while, as a `pause` fault asks."""

import os
import signal
import subprocess
import sys
import time

# It goes on waking the node until its input ends, in case the node had not yet stopped.
_WAKER = """
import os, select, signal, sys, time
wait = float(sys.argv[2]) - time.monotonic()
while not select.select([0], [], [], max(wait, 0))[0]:
    os.kill(int(sys.argv[1]), signal.SIGCONT)
    wait = 0.01
"""


def freeze(seconds: float) -> None:
    """Return after this time, or as soon as someone else continues the process."""
    if seconds <= 0 or not hasattr(signal, "SIGSTOP"):
        return
    until = time.monotonic() + seconds
    command = [sys.executable, "-I", "-S", "-c", _WAKER, str(os.getpid()), str(until)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        os.kill(os.getpid(), signal.SIGSTOP)
