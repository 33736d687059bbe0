"""Finding the rules that overlap a match, among many.

Rules are grouped by mask, as in the classifier. A match that sets every bit of a group's mask finds
its overlaps there in one probe, and only a wider match has to scan the group.
"""

from collections.abc import Iterable, Iterator

from tcamlab.core.rules import Match, Rule, RuleKey


class OverlapIndex:
    """A set of one table's rules that can be searched for those that overlap a match."""

    def __init__(self, rules: Iterable[Rule] = ()) -> None:
        self._groups: dict[int, dict[int, dict[RuleKey, Rule]]] = {}
        for rule in rules:
            self.add(rule)

    def add(self, rule: Rule) -> None:
        """Add a rule, replacing any with the same key."""
        value, mask, _ = rule.match
        self._groups.setdefault(mask, {}).setdefault(value, {})[rule.key] = rule

    def remove(self, rule: Rule) -> None:
        value, mask, _ = rule.match
        group = self._groups[mask]
        del group[value][rule.key]
        if not group[value]:
            del group[value]
            if not group:
                del self._groups[mask]

    def overlapping(self, match: Match) -> Iterator[Rule]:
        value, mask, ranges = match
        for group_mask, group in self._groups.items():
            common = group_mask & mask
            wanted = value & common
            if common != group_mask:
                buckets = [bucket for each, bucket in group.items() if each & common == wanted]
            elif wanted in group:
                buckets = [group[wanted]]
            else:
                continue
            for bucket in buckets:
                for rule in bucket.values():
                    if not ranges or match.overlaps(rule.match):
                        yield rule
