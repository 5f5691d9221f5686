"""Which of several tasks this process is, when srun or mpirun has started it."""

import os
from typing import NamedTuple

from rapnet.errors import InputError

_OPEN_MPI = ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE")
_SLURM_JOB = ("SLURM_PROCID", "SLURM_NTASKS")
_VARIABLES = [  # MPI first: under mpirun inside a Slurm job, Slurm's describe the job
    _OPEN_MPI,
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    _SLURM_JOB,
]


class Rank(NamedTuple):
    share: str  # as I/N
    source: str  # the variables that say so


def scheduler_rank() -> Rank | None:
    for names in _VARIABLES:
        rank, size = (os.environ.get(name, "") for name in names)
        if not (rank.isdecimal() and size.isdecimal()):
            continue
        if names == _SLURM_JOB and int(size) > 1 and _is_batch_script():
            raise InputError(
                f"SLURM_PROCID and SLURM_NTASKS make this task {rank} of {size}, but it is the "
                "batch script itself, so no task would run the other UEs; start it with srun, or "
                "give --shard 0/1 for all the UEs"
            )
        share = _within_own_program(int(rank)) if names == _OPEN_MPI else None
        return Rank(share or f"{rank}/{size}", " and ".join(names))
    return None


def _is_batch_script() -> bool:
    steps = ("SLURM_STEP_ID", "SLURM_STEPID")
    return "SLURM_JOB_ID" in os.environ and not any(name in os.environ for name in steps)


def _within_own_program(rank: int) -> str | None:
    """`mpirun -n 1 A : -n 4 B` numbers the tasks of all its programs together."""
    for size in map(int, filter(str.isdecimal, os.getenv("OMPI_APP_CTX_NUM_PROCS", "").split())):
        if rank < size:
            return f"{rank}/{size}"
        rank -= size
    return None
