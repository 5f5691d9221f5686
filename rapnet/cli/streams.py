"""Standard output and error that may be closed, or lose their reader."""

import io
import os
import sys
from typing import Any


class ReaderGoneError(BaseException):
    """Not a `BrokenPipeError`, which rich would turn into exit code 1."""


class _Outlet(io.FileIO):
    """Once a write has failed, all that follows is discarded."""

    tolerated: type[OSError] = BrokenPipeError
    ends_command = False

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            _point_at_null(self.fileno())
            if not isinstance(error, self.tolerated):
                raise
            if self.ends_command:
                raise ReaderGoneError from None
            return len(data)


def prepare() -> None:
    """Let a command print as usual and keep its own exit code, whether or not anyone reads."""
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        stream = getattr(sys, name)
        if stream is None:  # closed: the next file or socket would get its number, and our text
            _point_at_null(number)
            stream = os.fdopen(number, "w" if number else "r", closefd=False)
        elif number and stream is getattr(sys, f"__{name}__") and not stream.isatty():
            outlet = _Outlet(number, "w", closefd=False)
            if name == "stderr":  # there is nowhere left to report its failure
                outlet.tolerated = OSError
            by_line = stream.line_buffering or stream.write_through
            stream = io.TextIOWrapper(
                io.BufferedWriter(outlet), stream.encoding, line_buffering=by_line
            )
        if number and isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a name may not fit the code page
        setattr(sys, name, stream)


def end_with_reader() -> None:
    """From now on, printing raises `ReaderGoneError` once standard output has no reader."""
    outlet = getattr(getattr(sys.stdout, "buffer", None), "raw", None)
    if isinstance(outlet, _Outlet):
        outlet.ends_command = True


def _point_at_null(number: int) -> None:
    null = os.open(os.devnull, os.O_RDWR)
    if null != number:
        os.dup2(null, number)
        os.close(null)
    os.set_inheritable(number, True)
