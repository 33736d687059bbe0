"""What a TCAM write costs: the model of Mazu, sections 3.3 and 6.1.

A TCAM keeps its rules physically sorted by priority, so an insert has to move others out of the
way. The cost follows from what the table holds, never from what the workload is called. The agent
charges these costs and planners predict with them; the module has no clock and no randomness.
"""

from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from collections.abc import Iterable

from tcamlab.core.model.profile import Profile
from tcamlab.core.rules import Op, Rule


class TcamModel:
    """The priorities in one TCAM. Its tables share the space, but displace only their own."""

    def __init__(self, profile: Profile, rules: Iterable[Rule] = ()) -> None:
        self.profile = profile
        self.occupancy = 0
        self._priorities: defaultdict[str, list[int]] = defaultdict(list)
        for rule in rules:
            self.apply(Op.INSERT, rule)

    @property
    def full(self) -> bool:
        entries = self.profile.tcam.entries
        return entries is not None and self.occupancy >= entries

    def displaced(self, rule: Rule) -> int:
        """How many rules an insert of `rule` has to move."""
        tcam = self.profile.tcam
        priorities = self._priorities[rule.table]
        if tcam.displaces == "lower":
            return bisect_left(priorities, rule.rank) // tcam.slice_entries
        if tcam.displaces == "higher":
            return (len(priorities) - bisect_right(priorities, rule.rank)) // tcam.slice_entries
        return 0

    def cost(self, op: Op, rule: Rule) -> float:
        """The seconds that this write would take now."""
        if op is Op.INSERT:
            return self.profile.insert.seconds(self.displaced(rule))
        return (self.profile.modify if op is Op.MODIFY else self.profile.delete).seconds(
            self.occupancy
        )

    def apply(self, op: Op, rule: Rule) -> None:
        priorities = self._priorities[rule.table]
        if op is Op.INSERT:
            insort(priorities, rule.rank)
            self.occupancy += 1
        elif op is Op.DELETE:
            del priorities[bisect_right(priorities, rule.rank) - 1]
            self.occupancy -= 1
