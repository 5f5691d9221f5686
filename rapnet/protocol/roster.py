"""Which UEs the eNodeB knows, and on which processes they run."""

import math
from collections.abc import Iterator

from rapnet import limits
from rapnet.errors import name_some
from rapnet.protocol.config import Admission
from rapnet.protocol.messages import Declaration, Join


class Roster:
    def __init__(self, terms: Admission) -> None:
        self._terms = terms
        self._expected = dict.fromkeys(terms.expected)
        self.members: dict[str, Declaration] = {}
        self.lost: dict[str, str] = {}  # name to node, or to "" for a UE that never came
        self._barred: dict[str, str] = {}  # evicted in this epoch
        self._retired: set[tuple[str, str]] = set()  # replaced by a later process, or quit
        self._on_node: dict[str, dict[str, None]] = {}
        self._heard: dict[str, float] = {}

    def refusal(self, declared: Declaration) -> str | None:
        name = declared.ue
        if (name, declared.node) in self._retired:
            return f"another process has since joined as {name!r}; give each UE its own name"
        if name in self.members or name in self.lost or name in self._expected:
            return None
        room = limits.UES if self._terms.serve else self._terms.count
        if len(self.members) + len(self.lost) < room:
            return None
        if self._expected:
            return f"the eNodeB does not expect {name!r}, only {name_some(self._expected, 4)}"
        return f"the eNodeB already has the {room:,} UEs that it waits for"

    def declare(self, declared: Declaration, now: float) -> bool:
        """Take a join or a leave, unless it is a repeat or was overtaken."""
        name = declared.ue
        if known := self.members.get(name):
            if known.node == declared.node:
                if (declared.time, declared.revision) <= (known.time, known.revision):
                    return False
            elif declared.stamp < known.stamp:  # it answers an older call: a dead process's
                return False
            else:
                self._retired.add((name, known.node))
            self._remove(name)
        self.members[name] = declared
        self._on_node.setdefault(declared.node, {})[name] = None
        self._heard[declared.node] = now
        if not self.is_barred(name):
            self.lost.pop(name, None)
        return True

    def is_barred(self, name: str) -> bool:
        """An evicted process sits its epoch out, or a UE whose bids never arrive would loop."""
        return self._barred.get(name) == self.members[name].node

    def is_deserted(self) -> bool:
        """Every UE is lost. One that is only away for now still counts."""
        return all(map(self.is_barred, self.members))

    def evict(self, name: str) -> None:
        self.lost[name] = self._barred[name] = self._remove(name)

    def dismiss(self, name: str) -> None:
        """The UE's process has quit, which is a loss only where the cell was meant to be fixed."""
        node = self._remove(name)
        self._retired.add((name, node))
        if not self._terms.serve:
            self.lost[name] = node

    def _remove(self, name: str) -> str:
        node = self.members.pop(name).node
        del self._on_node[node][name]
        if not self._on_node[node]:
            del self._on_node[node], self._heard[node]
        return node

    def begin_epoch(self) -> None:
        self._barred.clear()
        still_gone = {name: node for name, node in self.lost.items() if name not in self.members}
        self.lost = {} if self._terms.serve else still_gone

    def hear(self, node: str, now: float) -> None:
        if node in self._heard:
            self._heard[node] = now

    def unheard_since(self, time: float) -> list[str]:
        return [name for n, heard in self._heard.items() if heard < time for name in self.on(n)]

    def on(self, node: str) -> list[str]:
        return list(self._on_node.get(node, ()))

    def participants(self) -> dict[str, Join]:
        """In the order expected, or else by name, so that nothing depends on who joined first."""
        return {
            name: member
            for name in self._expected | dict.fromkeys(sorted(self.members))
            if isinstance(member := self.members.get(name), Join) and not self.is_barred(name)
        }

    def is_due(self, name: str, time: float) -> bool:
        """Whether the UE has a change to declare before an allocation at `time`."""
        member = self.members[name]
        return member.next is not None and member.time < member.next <= time

    def next_change(self, after: float) -> float:
        times = (member.next for member in self.members.values())
        return min((time for time in times if time and time > after), default=math.inf)

    def absentees(self) -> list[str]:
        return [n for n in self._expected if n not in self.members and n not in self.lost]

    def shortfall(self) -> int:
        """How many more UEs must show up before the first allocation."""
        wanted = len(self._expected) or self._terms.count or 1
        return wanted - len(self.members) - len(self.lost)

    def addresses(self) -> Iterator[tuple[str, str]]:
        yield from ((name, member.node) for name, member in self.members.items())
        yield from ((n, node) for n, node in self.lost.items() if node and n not in self.members)
