"""Seeded fault schedules that the protocol ought to survive."""

import random
from collections.abc import Sequence
from typing import Any, get_args

from rapnet.scenario.fault import ENODEB, Fault, FaultKind, MessageType

_MOST_FAULTS = 6
_IN_ROUNDS: tuple[MessageType, ...] = ("price", "bid")
_TYPES: tuple[MessageType, ...] = (*_IN_ROUNDS * 3, "flag", "ready", "stop", "ack", "call", "join")
_WEIGHTS = {"drop": 8, "delay": 4, "duplicate": 4, "reorder": 3, "corrupt": 2}  # the rest have 1


def draw_schedule(seed: int, names: Sequence[str], rounds: Sequence[int]) -> tuple[Fault, ...]:
    """A few faults for a cell whose epochs take so many `rounds` when nothing goes wrong."""
    chance = random.Random(seed)
    kinds: tuple[FaultKind, ...] = get_args(FaultKind)[:8]
    weights = [_WEIGHTS.get(kind, 1) for kind in kinds]
    faults, lossy = [], False
    for kind in chance.choices(kinds, weights, k=chance.randint(1, _MOST_FAULTS)):
        epoch = chance.randrange(len(rounds))
        keys: dict[str, Any] = {
            "message": chance.choice(_TYPES),
            "ue": chance.choice(names),
            "epoch": epoch + 1 if len(rounds) > 1 else None,
            "round": chance.randint(1, max(1, rounds[epoch])),
        }
        if kind in ("crash", "restart"):
            if keys["message"] in ("call", "join"):
                keys["message"] = "flag"
            if kind == "restart" and chance.random() < 0.3:
                keys["ue"] = ENODEB
        elif kind != "partition":
            loses = kind in ("drop", "corrupt")
            # Random losses on top of each other would make a link on which eviction is right.
            if chance.random() < 0.5 and not (loses and lossy):
                lossy |= loses
                burst = chance.choice((None, None, 3))
                p = chance.choice((0.05, 0.1) if burst else (0.1, 0.2, 0.3))
                keys = {"message": chance.choice((None, keys["message"])), "p": p, "burst": burst}
            else:
                keys["attempt"] = 1
        if keys["message"] not in _IN_ROUNDS:
            keys.pop("round", None)
        faults.append(Fault(kind, **keys, **_duration(kind, "p" in keys, chance)))
    return tuple(faults)


def _duration(kind: FaultKind, often: bool, chance: random.Random) -> dict[str, Any]:
    if kind in ("delay", "duplicate"):
        ms = chance.choice((1.0, 20.0, 80.0) if often else (20.0, 150.0, 700.0))
        return {"ms": ms, "jitter": chance.choice((None, ms / 2))}
    if kind == "partition":
        return {"ms": chance.choice((50.0, 500.0, 6000.0, None))}
    if kind == "restart":
        return {"ms": chance.choice((1.0, 100.0, 1000.0))}
    return {}
