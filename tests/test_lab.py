"""Across hosts: real ssh, keys, packet loss and Slurm, in the namespaces of launch/lab."""

import json
import shlex
import shutil
import signal
import socket
import sys
import sysconfig
from pathlib import Path

import pytest
from support import LOG_APP, ROOT, SLOW, is_running, rates, records, under_way, wait_for

import rapnet

pytestmark = pytest.mark.system("ip", "nft", "ssh", needs="root, openssh-server and nftables")
PYTHON = shlex.quote(sys.executable)
HOSTS = ["host1", "host2", "host3"]
RUN = "run --hosts lab/hosts.toml --json"


@pytest.fixture
def lab(shell):
    def control(line, *more, **options):
        environment = {"LAB_PYTHON": sys.executable} | options.pop("env", {})
        start = shell.start if options.pop("background", False) else shell
        return start(line, *more, program=[ROOT / "launch" / "lab"], env=environment, **options)

    control("up")
    yield control
    control("down")
    assert not Path("lab").exists()


def host_file(*hosts):
    document = {"ssh_config": "lab/ssh_config", "python": sys.executable, "host": hosts}
    Path("hosts.json").write_text(json.dumps(document))
    return "run --hosts hosts.json --json"


def interpreter(path, setting):
    path = Path(path).absolute()
    path.parent.mkdir(exist_ok=True)
    path.write_text(f'#!/bin/sh\necho "Welcome!"\n{setting} "$@"\n')
    path.chmod(0o755)
    return str(path)


@pytest.mark.parametrize("loss", [0, 10])
def test_three_hosts_give_the_local_result_and_their_logs_replay(shell, lab, loss):
    for host in HOSTS:
        lab(f"loss {host} {loss}")
    # TCP can back off for longer than the default eviction time, if rarely.
    result = shell(f"{RUN} --set evict_after=30").json
    assert result["epochs"][0]["ues"] == shell("run --json").json["epochs"][0]["ues"]
    replayed = rapnet.replay(result["log"])
    assert (replayed.matches, replayed.incomplete, replayed.result.rates) == (
        True,
        [],
        rates(result),
    )
    assert not list(Path("lab").rglob("*.jsonl"))
    assert ("packets 0" in lab("exec host1 nft list ruleset").out) == (loss == 0)


def test_launched_nodes_use_keys_that_no_command_line_shows(shell, lab):
    hosts = host_file({"name": "host1", "port": 5555}, "host2")
    shell.start(f"{hosts} {SLOW}")
    pids = under_way()
    intruder = [
        sys.executable,
        "-m",
        "rapnet",
        "ue",
        "--name",
        "ue1",
        "--connect",
        "tcp://host1:5555",
    ]
    assert "wants a key" in lab("exec host3", *intruder, code=2).err
    for pid in pids.values():
        assert Path(f"/proc/{pid}/cmdline").read_text().endswith("rapnet.launcher.agent\0")


@pytest.mark.parametrize("address", ["host2", "host2-v6", "fd77::2"])
def test_the_enodeb_is_reached_by_name_and_over_ipv6(shell, lab, address):
    enodeb = {"name": "host2", "enodeb": True, "address": address}
    result = shell(host_file("host1", enodeb, "host3")).json
    assert rates(result) == rapnet.simulate().rates


def test_ues_that_cannot_reach_the_enodeb_say_where_they_tried(shell, lab):
    line = host_file({"name": "host1", "address": "10.77.0.9"}, "host2")
    done = shell(f"{line} --set join_timeout=1", code=1)
    assert "ue1 heard no eNodeB (no rapnet bus answers at tcp://10.77.0.9:" in done.err


def test_a_host_that_is_cut_off_is_named_with_its_ues(shell, lab):
    run = shell.start(f"{RUN} --fault delay,ms=100 --set evict_after=2 --set join_timeout=5")
    wait_for(lambda: records("logs", "start", "ue4"))
    pids = under_way()
    lab("cut host3")
    result = run.ends(3).json
    assert (result["status"], result["epochs"][0]["lost"]) == ("degraded", ["ue3", "ue4"])
    assert "lost host 'host3' (ue3, ue4)" in run.err
    assert rapnet.replay().matches and list(Path("lab/host3").rglob("ue3.jsonl"))
    wait_for(lambda: not any(map(is_running, pids.values())))


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=lambda s: s.name)
def test_no_node_is_left_on_any_host(shell, lab, how):
    run = shell.start(f"{RUN} {SLOW}")
    wait_for(lambda: len(records("logs", "header")) == 5)
    pids = under_way()
    agents = {Path(f"/proc/{pid}/stat").read_text().split()[3] for pid in pids.values()}
    run.process.send_signal(how)
    run.ends(130 if how == signal.SIGINT else -how)
    wait_for(lambda: not any(map(is_running, [*pids.values(), *agents])), deadline=10)
    assert len(agents) == 3 and not records(".", "allocated")
    assert rapnet.replay().matches


def test_all_problems_with_hosts_are_reported_together(shell, lab):
    shutil.copytree(ROOT / "rapnet", "old/rapnet")
    Path("old/rapnet/version.py").write_text('__version__ = "0.0.1"\n')
    old = interpreter("old/python", f"PYTHONPATH={Path('old').absolute()} exec {PYTHON}")
    bare = interpreter("bare/python", f"exec {PYTHON} -S")
    line = host_file(
        {"name": "host1", "python": old},
        {"name": "host2", "python": "/no/python"},
        {"name": "host3", "python": bare},
        "10.77.0.9",
        "-oProxyCommand=touch oops",
    )
    _, *problems = shell(line, code=2).err.splitlines()
    causes = [
        "it has rapnet 0.0.1",
        "no interpreter '/no/python'",
        "add --install",
        "cannot reach",
        "cannot reach",
    ]
    assert all(cause in problem for cause, problem in zip(causes, problems, strict=True))
    assert not Path("oops").exists() and not Path("logs").exists()


def test_awkward_names_and_paths_stay_text(shell, lab):
    awkward = """-a b'c"d$(touch oops);e"""
    interpreter(f"lab/host2/{awkward}/python", f"exec {PYTHON}")
    Path("cell.json").write_text(
        json.dumps({"capacity": 5, "ue": [{"name": awkward, "app": [LOG_APP]}]})
    )
    host = {
        "name": "host2",
        "python": f"{awkward}/python",
        "workdir": f"{awkward}/work",
        "ues": [awkward],
    }
    result = shell(host_file("host1", host), "cell.json", f"--log-dir={awkward}").json
    assert rates(result) == pytest.approx({awkward: 5})
    assert Path(f"lab/host2/{awkward}/work").is_dir() and not list(Path().rglob("oops"))


def test_install_puts_this_version_on_a_host_without_it(shell, lab):
    """The lab reaches no package index, so the host's pip is shown this machine's libraries."""
    libraries = Path("libraries").absolute()
    libraries.mkdir()
    for path in Path(sysconfig.get_path("purelib")).iterdir():
        if "rapnet" not in path.name and not path.name.startswith("pip"):
            (libraries / path.name).symlink_to(path)
    home = Path("lab/host1")
    (home / ".bashrc").write_text(f"export PYTHONPATH={libraries} PIP_NO_INDEX=1\n")
    line = host_file({"name": "host1", "python": str(Path(sys.executable).resolve())})
    assert "--install" in shell(line, code=2).err
    assert rates(shell(f"{line} --install").json) == rapnet.simulate().rates
    assert list(home.glob(f".cache/rapnet/venv-{rapnet.__version__}/bin/rapnet"))


SLURM_CONF = """\
ClusterName=lab
SlurmctldHost={hostname}(10.77.0.1)
AuthType=auth/none
CredType=cred/none
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmUser=root
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmdParameters=config_overrides
NodeName=host1 NodeAddr=10.77.0.1 CPUs=4
PartitionName=lab Nodes=ALL Default=YES State=UP
"""


@pytest.mark.system("sbatch", needs="slurm-wlm")
def test_the_job_script_under_a_real_slurm(shell, lab):
    folder = Path("slurm").absolute()
    folder.mkdir()
    hostname = socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(SLURM_CONF.format(hostname=hostname, folder=folder))
    # Left to guess, slurmd will not start on a machine with no cgroups mounted.
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    path = f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin"
    environment = {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": path}
    for daemon in ("slurmctld -D", "slurmd -D -N host1"):
        lab(f"exec host1 {daemon}", env=environment, background=True)
    job = ROOT / "launch" / "slurm.sbatch"
    lab("exec host1 sbatch --wait -o job.out -e job.err", job, "paper", "--json", env=environment)
    assert rates(json.loads(Path("job.out").read_text())) == rapnet.simulate().rates
    replayed = rapnet.replay("logs/slurm-1")
    assert replayed.matches and len(records("logs", "header")) == 5
    assert not list(Path().rglob("*.key"))
