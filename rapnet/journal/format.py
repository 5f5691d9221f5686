"""The log format. docs/logs.md describes it for users."""

import math
import sys
from functools import cache
from typing import Any
from zlib import crc32

from msgspec import Raw, Struct

from rapnet.protocol.config import NodeConfig

LOG_FORMAT = 1

INPUT_EVENTS = ("start", "recv", "timer", "interrupt")
DRIVER_EVENTS = ("fault", "reject", "error")  # no state machine sees or causes these
DECISIONS = (
    "found", "joined", "left", "refused", "evicted", "case", "round", "retry", "split",
    "allocated", "finished",
)  # fmt: skip
EVENTS = (*INPUT_EVENTS, "send", *DECISIONS, *DRIVER_EVENTS)


class Header(Struct):
    """A file's first line."""

    node: str
    driver: str
    wall: float
    platform: str
    config: dict[str, Any]


class Record(Struct, gc=False):
    """What every later line has."""

    event: str
    node: str
    epoch: int
    round: int
    wall: float
    t: float  # seconds since the node started: the time that its state machine was given
    clock: int
    msg: Raw = Raw()


@cache
def _float_fingerprint() -> int:
    functions = (math.exp, math.expm1, math.log, math.log1p, math.sinh, math.asinh)
    return crc32(repr([f(n / 37) for f in functions for n in range(1, 200)]).encode())


def platform(config: NodeConfig) -> str:
    """Equal on two machines only if they round alike, as far as can be told cheaply."""
    python = ".".join(map(str, sys.version_info[:2]))
    description = f"{sys.platform} python-{python} math-{_float_fingerprint():08x}"
    if len(config.scenario.ues) <= 1:  # only a process with several UEs uses numpy
        return description
    import numpy as np

    sample = np.arange(1, 2000) / 370
    values = np.concatenate([f(sample) for f in (np.exp, np.expm1, np.log, np.log1p)])
    return f"{description} numpy-{crc32(values.tobytes()):08x}"
