"""A node that a user or a scheduler has started, running in the process of the command."""

import gc
import json
import os
import sys
import time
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

_REBIRTH = "RAPNET_RESTART"  # how a process that a fault restarts tells its successor
_RANK_VARIABLES = [  # MPI first: under mpirun inside a Slurm job, Slurm's describe the job
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("SLURM_PROCID", "SLURM_NTASKS"),
]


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


def scheduler_rank() -> str | None:
    """This task's share as I/N, if srun or mpirun started it."""
    for rank, size in _RANK_VARIABLES:
        if rank in os.environ and size in os.environ:
            return f"{os.environ[rank]}/{os.environ[size]}"
    return None


def run_node(
    config: NodeConfig,
    endpoint: Endpoint,
    log_dir: Path,
    run_name: str | None,
    on_start: Callable[[Address], None],
    on_note: Callable[[Note], None],
) -> Ending:
    config = structs.replace(config, id=new_id())
    past = json.loads(os.environ.pop(_REBIRTH, "null")) or {"spent": []}
    if past["spent"]:
        time.sleep(past["wait"])
        run_name = past["folder"]
        endpoint = endpoint._replace(address=endpoint.address._replace(port=past["port"]))
        for fault in past["spent"]:
            config = config.restarted(fault)
    interrupt = interrupt_on_signals()
    with _open(endpoint, config) as port:
        folder = create_run_folder(log_dir, config.id, run_name)
        with Journal(folder, config, "bus") as journal:
            gc.freeze()
            on_start(port.address)
            try:
                seen = drive(config, port, journal, interrupt, on_note)
            except Crash as crash:
                journal.flush()
                if crash.restart_after is None:
                    die()
                past.update(wait=crash.restart_after, folder=folder.name, port=port.address.port)
                past["spent"].append(crash.spec)
                command = [sys.executable, *sys.orig_argv[1:]]
                os.execve(sys.executable, command, os.environ | {_REBIRTH: json.dumps(past)})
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
