"""Which entries the TCAM holds, and which it may hold. It has no clock and does no I/O.

A packet that hits the TCAM never reaches the software layer, so a rule r may be in the TCAM only if
it is *guarded*: for every rule q that outranks r and overlaps it, the TCAM has an entry above r
that contains their whole overlap. That entry is q itself, or another rule, or a *cover*: a rule's
match with the action of a miss. Then whichever entry a packet hits first is either its true rule
or sends it to software. A cover needs no guard of its own, and so cuts a chain of dependencies
short (Katta et al., CacheFlow).
"""

from collections import defaultdict, deque
from collections.abc import Iterable
from itertools import islice

from tcamlab.core.rules import Match, Rule, RuleKey
from tcamlab.core.rules.overlap import OverlapIndex

_MAX_GUARDS = 256
_REMEMBERED_CHANGES = 512
_REMEMBERED_RULES = 1 << 14


class Placement:
    """The TCAM's real entries and covers, and which entries guard which."""

    def __init__(self) -> None:
        self.real: dict[RuleKey, Rule] = {}
        """The rules that the TCAM holds with their own action, or is about to."""
        self.covers: dict[RuleKey, Rule] = {}
        self.guards: dict[RuleKey, dict[RuleKey, None]] = {}
        """The entries that each real one relies on."""
        self._relying: dict[RuleKey, dict[RuleKey, None]] = {}
        self._logical: defaultdict[str, OverlapIndex] = defaultdict(OverlapIndex)
        self._real_index: defaultdict[str, OverlapIndex] = defaultdict(OverlapIndex)
        self._changes: deque[Match] = deque(maxlen=_REMEMBERED_CHANGES)
        self._version = 0
        self._needs: dict[RuleKey, tuple[int, list[Rule] | None]] = {}

    def __len__(self) -> int:
        return len(self.real) + len(self.covers)

    def __contains__(self, key: RuleKey) -> bool:
        return key in self.real or key in self.covers

    def add_rule(self, rule: Rule) -> None:
        """Note a new rule of the logical table, which others may then need as a guard."""
        self._logical[rule.table].add(rule)
        self._changed(rule)

    def remove_rule(self, rule: Rule) -> None:
        """Note that a rule has left the logical table."""
        self._logical[rule.table].remove(rule)
        self._changed(rule)

    def needs(self, rule: Rule) -> list[Rule] | None:
        """Return the rules whose entries would guard this one, or None if it takes too many."""
        version, found = self._needs.get(rule.key, (-_REMEMBERED_CHANGES - 1, None))
        missed = self._version - version
        if missed > _REMEMBERED_CHANGES or any(
            match.overlaps(rule.match) for match in islice(reversed(self._changes), missed)
        ):
            found = self._find_needs(rule)
        if len(self._needs) >= _REMEMBERED_RULES:
            self._needs.clear()
        self._needs[rule.key] = self._version, found
        return found

    def guarded_by(self, rule: Rule, without: RuleKey | None = None) -> list[RuleKey] | None:
        """Return the keys of the entries that guard a rule now, or None if some are missing.

        The rule with the key `without` is taken to be deleted.
        """
        needs = self._find_needs(rule, without) if without else self.needs(rule)
        if needs is None or not all(need.key in self for need in needs):
            return None
        return [need.key for need in needs]

    def exposed_by(self, new: Rule) -> list[Rule]:
        """Return the real entries that would take packets from a new rule in software only."""
        return [
            rule
            for rule in self._real_index[new.table].overlapping(new.match)
            if rule.rank < new.rank
            and not any(_contains(key[1], new.match, rule.match) for key in self.guards[rule.key])
        ]

    def relying_on(self, key: RuleKey) -> list[Rule]:
        """Return the real entries that have this entry as a guard."""
        return [self.real[each] for each in self._relying.get(key, ())]

    def with_dependents(self, rules: Iterable[Rule]) -> list[Rule]:
        """Return these rules and all that rely on them, lowest priority first.

        That is a safe order in which to take them out of the TCAM.
        """
        found = {rule.key: rule for rule in rules}
        frontier = list(found)
        while frontier:
            for rule in self.relying_on(frontier.pop()):
                if rule.key not in found:
                    found[rule.key] = rule
                    frontier.append(rule.key)
        return sorted(found.values(), key=lambda rule: rule.rank)

    def place(self, rule: Rule, guards: Iterable[RuleKey]) -> None:
        """Record a real entry, or give one new guards."""
        self._release(rule.key)
        self.covers.pop(rule.key, None)
        self.real[rule.key] = rule
        self._real_index[rule.table].add(rule)
        self.guards[rule.key] = {}
        for key in guards:
            self.rely(rule.key, key)

    def rely(self, key: RuleKey, guard: RuleKey) -> None:
        """Record that the real entry `key` relies on the entry `guard`."""
        self.guards[key][guard] = None
        self._relying.setdefault(guard, {})[key] = None

    def drop(self, key: RuleKey) -> None:
        """Forget a real entry or a cover, and the guards that it relied on."""
        self._release(key)
        self.covers.pop(key, None)
        if rule := self.real.pop(key, None):
            self._real_index[rule.table].remove(rule)

    def _release(self, key: RuleKey) -> None:
        for guard in self.guards.pop(key, ()):
            del self._relying[guard][key]
            if not self._relying[guard]:
                del self._relying[guard]

    def _changed(self, rule: Rule) -> None:
        self._changes.append(rule.match)
        self._version += 1

    def _find_needs(self, rule: Rule, without: RuleKey | None = None) -> list[Rule] | None:
        above = [
            other
            for other in self._logical[rule.table].overlapping(rule.match)
            if other.rank > rule.rank and other.key != without
        ]
        needs: list[Rule] = []
        # The widest overlaps first, since they often contain the others.
        for other in sorted(above, key=lambda q: (q.match.mask | rule.match.mask).bit_count()):
            if not any(_contains(need.match, other.match, rule.match) for need in needs):
                if len(needs) == _MAX_GUARDS:
                    return None
                needs.append(other)
        return needs


def _contains(outer: Match, a: Match, b: Match) -> bool:
    """True if `outer` contains the overlap of two matches. With ranges it may wrongly say no."""
    return outer.contains(Match(a.value | b.value, a.mask | b.mask, a.ranges + b.ranges))
