"""What the launcher and an agent say to each other, one JSON object to a line.

Both ends run the same release, so only the banner must stay as it is from one to the next.
"""

from typing import Any

import msgspec
from msgspec import Struct


class Banner(Struct):
    rapnet: str  # the version
    address: str = ""  # at which ssh reached this host
    hostname: str = ""


class _Tagged(Struct, tag=True):
    pass


class NodeOrder(Struct):
    config: msgspec.Raw  # `NodeConfig.to_json`, which only the node itself needs to parse
    keys: Any = None
    bind: str | None = None
    publish_port: int = 0


class Start(_Tagged):
    nodes: list[NodeOrder]
    folder: str  # for the logs; on another host, a name for a folder under `workdir`
    workdir: str | None = None
    remote: bool = False  # the logs must be sent back


class Go(_Tagged):
    """Every process is up, so the eNodeB's deadlines can begin to count."""

    address: str


class Halt(_Tagged):
    pass


class Received(_Tagged):
    """The launcher has all the logs, so the host's copies can go."""


class Ready(_Tagged):
    address: str = ""  # that an eNodeB has bound


class Progress(_Tagged):
    epoch: int
    round: int
    joined: int
    evicted: int


class Crashed(_Tagged):
    fault: str
    restart_after: float | None


class Failed(_Tagged):
    reason: str
    bad_input: bool = False


class Unheard(_Tagged):
    story: str


class Exited(_Tagged):
    """For good: a node that is about to restart has not exited."""

    enodeb: bool
    code: int


class LogChunk(_Tagged):
    file: str
    data: bytes  # compressed


class Done(_Tagged):
    pass


Order = Start | Go | Halt | Received
Report = Ready | Progress | Crashed | Failed | Unheard | Exited | LogChunk | Done

REMOTE_WORKDIR = "~/.cache/rapnet"


def line(thing: Banner | Order | Report) -> bytes:
    return msgspec.json.encode(thing) + b"\n"
