"""What the tests across hosts share. A test module imports the fixture `lab` to use it."""

import json
import shlex
import sys
from pathlib import Path

import pytest
from support import LOG_APP, ROOT, is_running, wait_for

IN_THE_LAB = pytest.mark.system("ip", "nft", "ssh", needs="root, openssh-server and nftables")
PYTHON = shlex.quote(sys.executable)
HOSTS = ["host1", "host2", "host3"]


@pytest.fixture(name="lab")
def lab_fixture(shell):
    def control(line, *more, **options):
        environment = {"LAB_PYTHON": sys.executable} | options.pop("env", {})
        start = shell.start if options.pop("background", False) else shell
        return start(line, *more, program=[ROOT / "launch" / "lab"], env=environment, **options)

    control("up")
    yield control
    control("down")
    assert not Path("lab").exists()


def host_file(*hosts, **shared):
    document = {"ssh_config": "lab/ssh_config", "python": sys.executable, "host": hosts}
    Path("hosts.json").write_text(json.dumps(document | shared))
    return "run --hosts hosts.json --json"


def interpreter(path, setting):
    path = Path(path).absolute()
    path.parent.mkdir(exist_ok=True)
    path.write_text(f'#!/bin/sh\necho "Welcome!"\n{setting} "$@"\n')
    path.chmod(0o755)
    return str(path)


def with_agents(pids):
    """These nodes, and their parents."""
    parents = {Path(f"/proc/{pid}/stat").read_text().split()[3] for pid in pids.values()}
    return [*pids.values(), *parents]


def all_end(pids, deadline=10):
    wait_for(lambda: not any(map(is_running, pids)), deadline)


def write_plugin(folder, scale=1):
    """A utility that is installed as if editable, and keeps part of its code in a second module."""
    info = Path(folder, "my_shapes-1.0.dist-info")
    info.mkdir(parents=True, exist_ok=True)
    (info / "METADATA").write_text("Name: my-shapes\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[rapnet.utilities]\nroot = my_shapes:Root\n")
    Path(folder, "my_constants.py").write_text(f"SCALE = {scale}\n")
    Path(folder, "my_shapes.py").write_text(_PLUGIN)
    ues = [{"name": "a", "app": [{"utility": "root"}]}, {"name": "b", "app": [LOG_APP]}]
    Path("cell.json").write_text(json.dumps({"capacity": 9, "ue": ues}))
    return {"PYTHONPATH": str(Path(folder).absolute())}


_PLUGIN = """
import math
import rapnet
from my_constants import SCALE

class Root(rapnet.Utility, frozen=True):
    def value(self, rate):
        return rate ** (SCALE / 4)

    def demand(self, log_slope):
        return SCALE / 4 * math.exp(-log_slope)
"""
