"""The rates that UEs held as time went by, for the report's chart."""

import math
from collections.abc import Sequence
from typing import Any

_MOST_STEPS = 1_000


class HeldRates:
    def __init__(self) -> None:
        self._changes: list[tuple[float, str | None, float]] = []

    def take(self, moment: float, name: str | None, amount: float) -> None:
        if amount < math.inf:  # as a bound is where a log starts late
            self._changes.append((moment, name, amount))

    def chart(self, names: Sequence[str]) -> dict[str, Any] | None:
        """Steps of the bound, the total and these UEs' own parts.

        Of the changes that are too close to be drawn apart, the one with the highest total and the
        last are kept, so that no excess is hidden.
        """
        if not any(name for _, name, _ in self._changes):
            return None
        start = self._changes[0][0]
        width = (self._changes[-1][0] - start) / _MOST_STEPS or 1.0
        held: dict[str | None, float] = {}
        total, steps = 0.0, []
        slots: dict[int, list[list[float]]] = {}
        for moment, name, amount in self._changes:
            total += amount - held.get(name, 0.0) if name else 0.0
            held[name] = amount
            step = [moment - start, held.get(None, 0.0), total, *(held.get(n, 0.0) for n in names)]
            peak = slots.setdefault(int(step[0] / width), [step, step])[0]
            slots[int(step[0] / width)] = [max(peak, step, key=lambda own: own[2]), step]
        for peak, last in slots.values():
            steps += [peak] if peak is last else [peak, last]
        times, bound, totals, *parts = (
            [float(f"{x:.6g}") for x in own] for own in zip(*steps, strict=True)
        )
        return {
            "times": times,
            "bound": bound,
            "total": totals,
            "ues": dict(zip(names, parts, strict=True)),
        }
