import shlex

import pytest

import rapnet
from rapnet.protocol.enodeb.liveness import FailureDetector
from rapnet.protocol.enodeb.phases.granting import Stopping
from rapnet.protocol.ue import bidder


@pytest.mark.parametrize(
    ("source", "changes", "schedules"),
    [
        ("paper", {"rule": "ladder"}, 300),
        ("paper", {"capacity": 20}, 100),
        ("paper", {"on_missing": "stale"}, 50),
        ("paper-timeline", {"rule": "ladder"}, 100),
    ],
)
def test_no_schedule_breaks_an_invariant(source, changes, schedules):
    found = rapnet.explore(rapnet.load(source, **changes), schedules=schedules)
    assert found.failure is None
    assert found.statuses.keys() == {"ok", "degraded"} and found.hits > schedules


def bid_anew_on_every_price(monkeypatch):
    offer = bidder.Bidder.offer

    def forgetful(self, price):
        self._round -= self._round == price.round
        return offer(self, price)

    monkeypatch.setattr(bidder.Bidder, "offer", forgetful)
    return "the result is the fault-free one"


def never_wait_for_acknowledgements(monkeypatch):
    monkeypatch.setattr(Stopping, "on_timer", Stopping.conclude)
    return "each UE holds its grant"


def never_evict(monkeypatch):
    monkeypatch.setattr(FailureDetector, "out_of_time", lambda *arguments: [])
    return "the run ends"


@pytest.mark.parametrize(
    "plant", [bid_anew_on_every_price, never_wait_for_acknowledgements, never_evict]
)
def test_a_planted_bug_is_found_and_shrunk(monkeypatch, plant):
    invariant = plant(monkeypatch)
    failure = rapnet.explore(rapnet.load(capacity=20), schedules=200, jobs=1).failure
    assert failure.invariant == invariant
    assert 1 <= len(failure.faults) <= 3


def test_a_users_bound_gives_a_command_that_reproduces_the_failure(shell):
    done = shell("explore --set on_missing=stale --max-gap 0.09", code=1)
    _, *command = shlex.split(done.out.splitlines()[-1])
    again = shell.start("", *command, "--json")
    assert again.process.wait(60) in (0, 3)
    gap = again.json["epochs"][0]["gap"]
    assert gap > 0.09 and f"gap is {gap:.6g}" in done.out


def test_more_processes_give_the_same_outcome(shell):
    line = "explore --rule ladder --max-seconds 9 --json --jobs"
    one, two = (shell(f"{line} {jobs}", code=1).json for jobs in (1, 2))
    assert one == two and one["exploration"]["schedules"] > 10
