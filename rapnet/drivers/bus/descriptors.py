"""File descriptors, of which each connection takes one. ZeroMQ copes badly when they run out."""

import errno
import os
from contextlib import suppress

from rapnet.errors import RapnetError

ADVICE = "raise the open-file limit (ulimit -n)"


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


def require(count: int) -> None:
    """Fail now, with a reason, where ZeroMQ would later abort the process."""
    taken: list[int] = []
    try:
        while len(taken) < count:
            taken.append(os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        if error.errno in (errno.EMFILE, errno.ENFILE):
            raise RapnetError(
                f"the bus needs {count} free file descriptors, and has {len(taken)}; {ADVICE}"
            ) from error
    finally:
        for descriptor in taken:
            os.close(descriptor)
