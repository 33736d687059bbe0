"""What a TCAM write costs: the model of Mazu, sections 3.3 and 6.1.

A TCAM keeps its rules physically sorted by priority, so an insert has to move others out of the
way. The cost follows from what the table holds, never from what the workload is called. The agent
charges these costs and planners predict with them; the module has no clock and no randomness.
"""

from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from typing import Any, Literal, TypeAlias

from tcamlab.core.model.profile import Profile, TcamSpec
from tcamlab.core.model.slots import Slots
from tcamlab.core.p4runtime.schema import MatchKind, TableSchema
from tcamlab.core.rules import NO_ACTION, Match, Op, Rule

Memory: TypeAlias = Literal["tcam", "exact", "lpm"]

_UNLIMITED = 1 << 60
_INSERT, _MODIFY = Op.INSERT, Op.MODIFY  # looking up an enum's member is slow


class TcamModel:
    """The occupancy and priorities of one TCAM, from which the cost of a write follows.

    Its tables share the space, but an insert displaces only rules of its own table.
    """

    def __init__(
        self, profile: Profile, rules: Iterable[Rule] = (), widths: Mapping[str, int] | None = None
    ) -> None:
        """Start with `rules` installed.

        `widths` has the bits of each table's key. Without them, every rule takes one entry.
        """
        self.profile = profile
        self.occupancy = 0
        self._free = profile.tcam.entries or _UNLIMITED
        self._displaces, self._slice = profile.tcam.displaces, profile.tcam.slice_entries
        self._least_s = profile.insert.seconds(0)
        self._sizes = {name: profile.tcam.entries_for(n) for name, n in (widths or {}).items()}
        self._priorities: defaultdict[str, list[int]] = defaultdict(list)
        self._slots: dict[str, Slots] | None = {} if profile.tcam.displaces == "slots" else None
        for rule in rules:
            self.apply(Op.INSERT, rule)

    def capacity(self, table: str) -> int | None:
        """Return how many rules of this table fit in the empty TCAM, or None for no limit."""
        entries = self.profile.tcam.entries
        return entries and entries // self._sizes.get(table, 1)

    def room(self, table: str) -> int:
        """Return how many more rules of this table fit now."""
        return self._free // self._sizes.get(table, 1)

    def displaced(self, rule: Rule) -> int:
        """Return how many rules an insert of `rule` has to move."""
        priorities = self._priorities[rule.table]
        if self._displaces == "lower":
            return bisect_left(priorities, rule.rank) // self._slice
        if self._displaces == "higher":
            return (len(priorities) - bisect_right(priorities, rule.rank)) // self._slice
        slots = self._slots and self._slots.get(rule.table)
        return slots.moves(rule.rank) // self._slice if slots else 0

    def cost(self, op: Op, rule: Rule) -> float:
        """Return the seconds that this write would take now."""
        if op is _INSERT:
            moved = self._displaces != "none" and self.displaced(rule)
            return self.profile.insert.seconds(moved) if moved else self._least_s
        return (self.profile.modify if op is _MODIFY else self.profile.delete).seconds(
            self.occupancy
        )

    def apply(self, op: Op, rule: Rule) -> None:
        """Update the occupancy and priorities for a write that has been made."""
        if op is _MODIFY:
            return
        table, step = rule.table, 1 if op is _INSERT else -1
        self.occupancy += step
        self._free -= step * self._sizes.get(table, 1)
        if self._displaces == "none":
            return
        priorities, rank = self._priorities[table], rule.rank
        if step > 0:
            insort(priorities, rank)
        else:
            del priorities[bisect_right(priorities, rank) - 1]
        if self._slots is not None:
            if table not in self._slots:
                self._slots[table] = Slots(self.capacity(table) or _UNLIMITED)
            (self._slots[table].insert if step > 0 else self._slots[table].delete)(rank)


def cheapest_order(profile: Profile) -> int:
    """Return the priority order in which inserts displace least: -1 falling, 1 rising, 0 any."""
    return _cheapest_order(profile.tcam.displaces, profile.tcam.slice_entries)


@cache
def _cheapest_order(displaces: Any, slice_entries: int) -> int:
    profile = Profile(name="", tcam=TcamSpec(displaces=displaces, slice_entries=slice_entries))

    def displaced(present: int, new: int) -> int:
        count, rule = min(slice_entries, 10_000), Rule("", Match(), present, NO_ACTION)
        return TcamModel(profile, [rule] * count).displaced(rule._replace(priority=new))

    falling, rising = displaced(2, 1), displaced(1, 2)
    if falling == rising:
        return 0
    return -1 if falling < rising else 1


def memories(tables: Iterable[TableSchema], in_tcam: Collection[str]) -> dict[str, Memory]:
    """Return the kind of memory (TCAM, exact or LPM) of each table that takes entries."""

    def of(table: TableSchema) -> Memory:
        if table.name in in_tcam:
            return "tcam"
        return (
            "lpm"
            if any(field.kind is MatchKind.LPM for field in table.fields.values())
            else "exact"
        )

    return {table.name: of(table) for table in tables if table.fields and not table.is_const}


class SwitchModel:
    """The cost of any change to a switch: to its TCAM, another table, or a default entry."""

    def __init__(
        self, profile: Profile, memories: Mapping[str, Memory], widths: Mapping[str, int]
    ) -> None:
        self.profile = profile
        self.memories = memories
        self.tcam = TcamModel(profile, (), widths)
        self.counts: defaultdict[str, int] = defaultdict(int)
        """The number of entries in each table."""
        self.entries = 0

    def in_tcam(self, rule: Rule) -> bool:
        """True if the rule takes space in the TCAM, which a default entry never does."""
        return self.memories.get(rule.table) == "tcam" and not rule.is_default

    def cost(self, op: Op, rule: Rule) -> float:
        """Return the seconds that this write would take now."""
        memory = None if rule.is_default else self.memories.get(rule.table)
        if memory == "tcam":
            return self.tcam.cost(op, rule)
        if memory is None:
            return self.profile.write.other_ms / 1000
        cost = self.profile.lpm if memory == "lpm" else self.profile.exact
        return cost.seconds(self.counts[rule.table] if op is _INSERT else 0)

    def apply(self, op: Op, rule: Rule) -> None:
        """Update the entry counts and the TCAM model for a write that has been made."""
        if op is not _MODIFY:
            step = 1 if op is _INSERT else -1
            self.counts[rule.table] += step
            self.entries += step
            if self.memories.get(rule.table) == "tcam":
                self.tcam.apply(op, rule)
