"""A node that a user or a scheduler has started, running in the process of the command."""

import gc
import signal
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from rapnet.drivers.bus.address import Address
from rapnet.drivers.bus.hub import Hub
from rapnet.drivers.bus.keys import Keys
from rapnet.drivers.bus.loop import die, drive, interrupt_on_signals
from rapnet.drivers.bus.port import Port
from rapnet.drivers.bus.spoke import Spoke
from rapnet.drivers.station import Crash
from rapnet.errors import InputError
from rapnet.journal.folder import create_run_folder, join_run_folder, new_id
from rapnet.journal.writer import Journal
from rapnet.protocol.config import NodeConfig
from rapnet.protocol.machine import Note


class Endpoint(NamedTuple):
    address: Address
    binds: bool
    keys: Keys | None
    insecure: bool = False
    publish_port: int = 0


class Ending(NamedTuple):
    log: Path
    status: str
    reason: str
    interrupted: bool


def run_node(
    config: NodeConfig,
    endpoint: Endpoint,
    log_dir: Path,
    run_name: str | None,
    on_start: Callable[[Address], None],
    on_note: Callable[[Note], None],
    on_warning: Callable[[str], None] = lambda warning: None,
) -> Ending:
    interrupt = interrupt_on_signals()
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:
        signal.signal(signal.SIGHUP, lambda _number, _frame: interrupt.set())
    while True:  # once more for each restart, which keeps the process and nothing of the node
        config = structs.replace(config, id=new_id())
        with _open(endpoint, config) as port:
            port.warn = on_warning
            folder = create_run_folder(log_dir, config.id, run_name)
            with Journal(folder, config, "bus") as journal:
                gc.freeze()
                on_start(port.address)
                try:
                    seen = drive(config, port, journal, interrupt, on_note)
                    break
                except Crash as crash:
                    journal.flush()
                    if crash.restart_after is None:
                        die()
                    port.close(abruptly=True)
                    config, rest = config.restarted(crash.spec), crash.restart_after
        interrupt.wait(rest)
        run_name = folder.name
        endpoint = endpoint._replace(address=endpoint.address._replace(port=port.address.port))
    status, reason = seen["finished"].details["status"], seen["finished"].details["reason"]
    if status == "failed" and not interrupt.is_set():
        reason += port.diagnosis()
    log = journal.path
    if "found" in seen and run_name is None:
        log = join_run_folder(log, config.name, seen["found"].details["run"])
    return Ending(log, status, reason, interrupt.is_set())


def _open(endpoint: Endpoint, config: NodeConfig) -> Port:
    address, keys = endpoint.address, endpoint.keys
    if not endpoint.binds:
        return Spoke(address, keys, config.id, enodeb=config.role == "enodeb")
    if keys and not keys.bus_secret:
        raise InputError("this key cannot host the bus; use enodeb.key or broker.key")
    if not (keys or endpoint.insecure or address.is_loopback):
        raise InputError(
            f"anyone who can reach {address} could bid and listen; "
            "give --keys (see rapnet keygen), or --insecure if you trust the network"
        )
    return Hub(address, keys, endpoint.publish_port, broker=config.role == "broker")
