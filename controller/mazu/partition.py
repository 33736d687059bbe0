"""Partitioning one switch's new rules, and the funnel for each part (section 6.2).

Sets of rules are integers, a bit for each rule. The space is split on one match bit at a time, as
the paper splits its rectangles, so parts never overlap. In each part the rules of one next hop go,
and the others are promoted: they stay behind, above the funnel.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

from tcamlab.core.bits import each_of
from tcamlab.core.rules import Match, Rule
from tcamlab.core.rules.overlap import OverlapIndex


class RulePartition(NamedTuple):
    """A set of rules that move to one next hop, and the match and priority of their funnel."""

    hop: Hashable
    members: int
    match: Match
    priority: int
    """The funnel's priority: just below its rules, so that whatever outranks them outranks it."""


def bounds(rules: Sequence[Rule]) -> Match:
    """Return the narrowest match that contains all these rules."""
    first, mask = rules[0].match.value, -1
    for rule in rules:
        mask &= rule.match.mask & ~(rule.match.value ^ first)
    return Match(first & mask, mask)


class Partitioner:
    """Splits one switch's new rules into parts that can each be replaced by one funnel."""

    def __init__(
        self, rules: Sequence[Rule], installed: Iterable[Rule], blockers: Sequence[Match]
    ) -> None:
        """Index the rules by priority and match bit, and find how they depend on each other.

        `installed` are in the switch already. No funnel there may overlap one of the `blockers`.
        """
        self._rules = rules
        self._blockers = blockers
        self._by_priority: dict[int, int] = {}
        for number, rule in enumerate(rules):
            self._by_priority[rule.priority] = self._by_priority.get(rule.priority, 0) | 1 << number
        self._priorities = sorted(self._by_priority)

        self._common = bounds(rules)
        varying = reduce(or_, (rule.match.mask for rule in rules)) & ~self._common.mask
        # For each match bit that differs: the rules that want a 0 there, and those that want a 1.
        self._bits = [(1 << bit, [0, 0]) for bit in each_of(varying)][::-1]
        for number, rule in enumerate(rules):
            (value, mask, _), member = rule.match, 1 << number
            for bit, sides in self._bits:
                if mask & bit:
                    sides[1 if value & bit else 0] |= member

        # The dependency graph: what each rule overlaps and is not below. 0 is an installed rule.
        numbers = {rule.key: 1 << number for number, rule in enumerate(rules)}
        old, new = OverlapIndex(installed), OverlapIndex(rules)
        self._below: dict[int, list[tuple[int, int]]] = {}
        for number, rule in enumerate(rules):
            found = [(other.priority, 0) for other in old.overlapping(rule.match)]
            found += [
                (o.priority, numbers[o.key]) for o in new.overlapping(rule.match) if o is not rule
            ]
            if found := [each for each in found if each[0] <= rule.priority]:
                self._below[number] = found
        self._dependent = sum(1 << number for number in self._below)
        self._known: dict[tuple[int, int, int], list[RulePartition]] = {}

    def pinned(self, hops: Mapping[Hashable, int]) -> int:
        """Return the rules that cannot be offloaded.

        Those are the rules that depend on rules of several next hops, and all that depend on them.
        """
        pinned = 0
        for number in sorted(self._below, key=lambda each: self._rules[each].priority):
            below = sum({member for _, member in self._below[number]})
            if below & pinned or sum(bool(below & members) for members in hops.values()) > 1:
                pinned |= 1 << number
        return pinned

    def parts(
        self, cell: int, hops: Mapping[Hashable, int], present: int, depth: int
    ) -> list[RulePartition]:
        """Return the parts of the rule set `cell` that save the most rules.

        `hops` has the rules of each next hop, and `present` all that this switch has. `depth` is
        how many hops it is from the ingress.
        """
        key = cell, present, depth
        if key not in self._known:
            self._known[key] = self._best(cell, hops, present, depth)
        return self._known[key]

    def halves(self, cell: int, hops: Mapping[Hashable, int]) -> Sequence[int]:
        """Split a rule set on the match bit that best separates its next hops, if any bit can.

        A rule that spans the cut is in neither half.
        """
        best: tuple[float, int, Sequence[int]] = (0, 0, ())
        classes = [members for members in hops.values() if members & cell]
        for _, (zeros, ones) in self._bits:
            if (low := cell & zeros) and (high := cell & ones):
                sizes = low.bit_count(), high.bit_count()
                purity = sum((low & c).bit_count() ** 2 for c in classes) / sizes[0]
                purity += sum((high & c).bit_count() ** 2 for c in classes) / sizes[1]
                if (purity, min(sizes)) > best[:2]:
                    best = purity, min(sizes), (low, high)
        return best[2]

    def _best(
        self, cell: int, hops: Mapping[Hashable, int], present: int, depth: int
    ) -> list[RulePartition]:
        if cell.bit_count() < 2 or not hops:
            return []
        hop = max(hops, key=lambda each: (hops[each] & cell).bit_count())
        whole = self._part(hop, hops[hop] & cell, present, depth)
        if whole and whole[0].members == cell:
            return whole
        split = [
            p for half in self.halves(cell, hops) for p in self._best(half, hops, present, depth)
        ]
        return max(whole, split, key=lambda parts: sum(p.members.bit_count() - 1 for p in parts))

    def _part(self, hop: Hashable, members: int, present: int, depth: int) -> list[RulePartition]:
        """Return a list of one part, with those of `members` that can move, or an empty list.

        A rule cannot go if one that it outranks would stay behind and outrank the funnel.
        """
        while members.bit_count() >= 2:
            priority = next(p for p in self._priorities if self._by_priority[p] & members) - 1
            held = 0
            for number in each_of(members & self._dependent):
                for other_priority, other in self._below[number]:
                    stays = other & present & ~members if other else not depth
                    if stays and other_priority >= priority:
                        held |= 1 << number
            if not held:
                match = self._bounds(members)
                blocked = not depth and any(match.overlaps(each) for each in self._blockers)
                return [] if blocked else [RulePartition(hop, members, match, priority)]
            members &= ~held
        return []

    def _bounds(self, members: int) -> Match:
        value, mask, _ = self._common
        for bit, (zeros, ones) in self._bits:
            if not members & ~ones:
                value, mask = value | bit, mask | bit
            elif not members & ~zeros:
                mask |= bit
        return Match(value, mask)
