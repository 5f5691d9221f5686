"""Host files and placement, as far as they can be tried without ssh."""

import json
from pathlib import Path

import pytest
from support import NAMES, ROOT, rates, records

import rapnet
from rapnet.launcher.plan import place
from rapnet.launcher.standalone import scheduler_rank
from rapnet.scenario.hosts import load_hosts


def placed(path, source="paper", processes=None):
    scenario = rapnet.load(source)
    placements = place(scenario, load_hosts(path, scenario.names, None, []), processes, 0)
    return {host.name: [node.name for node in nodes] for host, nodes in placements}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "# ours\r\nα\r\nb  # fast\r\n\r\nb\r\nc\r\n",
        'HOST = ["α", "b", "c"]',
        '[[Host]]\nNAME = "α"\nport = "0"\n[[host]]\nname = "b"\n[[host]]\nname = "c"',
        '["α", "b", "c"]',
        '{"host": [{"name": "α", "enodeb": "Yes"}, "b", "c"]}',
    ],
)
def test_every_form_of_host_file_places_the_nodes_alike(tmp_path, text, encoding):
    (tmp_path / "hosts").write_bytes(text.encode(encoding))
    assert placed(tmp_path / "hosts") == {"α": ["enodeb"], "b": NAMES[:2], "c": NAMES[2:]}


def test_the_example_file_and_a_number_of_processes():
    example = ROOT / "launch" / "hosts.example.toml"
    expected = {"alpha": ["enodeb"], "beta": ["ue1", "ue2"], "gamma": ["ue3..ue4"]}
    assert placed(example, processes=3) == expected


@pytest.mark.parametrize(
    ("hosts", "cause"),
    [
        ([], "lists no hosts"),
        ([{"name": "a", "pyton": "x"}], "did you mean 'python'"),
        ([{"name": "a", "ues": ["ue9"]}], "no UE is named 'ue9'"),
        ([{"name": "a", "ues": ["ue1"]}], "no host takes ue2, ue3, ue4"),
        ([{"name": n, "ues": NAMES} for n in "ab"], "already on 'a'"),
        ([{"name": n, "enodeb": True} for n in "ab"], "more than one"),
    ],
)
def test_a_bad_host_file_names_its_cause(tmp_path, hosts, cause):
    (tmp_path / "hosts").write_text(json.dumps({"host": hosts}))
    with pytest.raises(rapnet.InputError, match=cause):
        placed(tmp_path / "hosts")


def test_local_hosts_run_with_keys_made_for_the_run(shell):
    hosts = [{"name": name, "local": True, "address": "127.0.0.1"} for name in "abc"]
    Path("hosts.json").write_text(json.dumps(hosts))
    assert rates(shell("run --hosts hosts.json --json").json) == rapnet.simulate().rates
    assert "secret" not in json.dumps(records("logs"))


@pytest.mark.parametrize(
    "variables",
    [("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"), ("PMI_RANK", "PMI_SIZE")],
)
def test_mpis_rank_counts_before_that_of_the_slurm_job_around_it(monkeypatch, variables):
    for name, value in zip((*variables, "SLURM_PROCID", "SLURM_NTASKS"), "2301", strict=True):
        monkeypatch.setenv(name, value)
    assert scheduler_rank() == "2/3"
