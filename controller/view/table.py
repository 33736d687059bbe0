"""The controller's copy of one switch's rules."""

import math
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import or_

from tcamlab.controller.view.owners import NOBODY, ROUTING, Owned
from tcamlab.core import program
from tcamlab.core.model.cost import TcamModel
from tcamlab.core.model.profile import Profile
from tcamlab.core.rules import Action, Match, Op, Rule, RuleKey
from tcamlab.core.rules.classifier import Classifier
from tcamlab.core.rules.overlap import OverlapIndex

_DEFAULTS = {rule.table: rule for rule in (program.default(program.PUNT), program.settings())}


class RuleSet:
    """Rules of the `tcam` table, indexed for the questions that planners ask."""

    def __init__(self) -> None:
        self._rules: dict[Match, dict[int, Rule]] = {}
        # Built when first asked for, since most apps need neither.
        self._classifier: Classifier[Rule] | None = None
        self._index: OverlapIndex | None = None

    def __iter__(self) -> Iterator[Rule]:
        return self._each()

    def with_match(self, match: Match) -> list[Rule]:
        """Return the rules with exactly this match, by rising priority: the last is in force."""
        by_priority = self._rules.get(match)
        return [by_priority[priority] for priority in sorted(by_priority)] if by_priority else []

    def lookup(self, key: int) -> Rule | None:
        """Return the rule that a packet with this packed key would hit, or None."""
        if self._classifier is None:
            self._classifier = Classifier()
            for rule in self._each():
                self._classifier.add(rule.match, rule.priority, rule)
        return self._classifier.lookup(key)

    def overlapping(self, match: Match) -> Iterator[Rule]:
        """Yield the rules that some packet of this match would match too."""
        if self._index is None:
            self._index = OverlapIndex(self._each())
        return self._index.overlapping(match)

    def masks(self) -> int:
        """Return the union of the rules' masks: every key bit that some rule looks at."""
        return reduce(or_, (match.mask for match in self._rules), 0)

    def _each(self) -> Iterator[Rule]:
        for by_priority in self._rules.values():
            yield from by_priority.values()

    def _add(self, rule: Rule) -> None:
        by_priority = self._rules.setdefault(rule.match, {})
        old, by_priority[rule.priority] = by_priority.get(rule.priority), rule
        if self._classifier is not None:
            if old is not None:
                self._classifier.remove(old.match, old)
            self._classifier.add(rule.match, rule.priority, rule)
        if self._index is not None:
            self._index.add(rule)

    def _remove(self, rule: Rule) -> None:
        by_priority = self._rules[rule.match]
        old = by_priority.pop(rule.priority)
        if not by_priority:
            del self._rules[rule.match]
        if self._classifier is not None:
            self._classifier.remove(old.match, old)
        if self._index is not None:
            self._index.remove(old)


class TableCopy(RuleSet):
    """The rules that a switch will hold once its pending writes have landed. Apps only read it."""

    def __init__(self, profile: Profile) -> None:
        super().__init__()
        self.model = TcamModel(profile)
        """The cost model of the switch's TCAM, which predicts what a write would cost now."""
        self.routed = RuleSet()
        """Routing's own rules. It plans by these, and so never takes another app's for its own."""
        self.unsettled: dict[Match, list[Rule]] = {}
        """Each match with a write on its way, and its rules that the switch may still hold."""
        self._entries: dict[RuleKey, Owned] = {}
        self._defaults = dict(_DEFAULTS)

    def __len__(self) -> int:
        return self.model.occupancy

    def __iter__(self) -> Iterator[Rule]:
        return (each.rule for each in self._entries.values())

    def of(self, owner: str) -> list[Rule]:
        """Return the rules that belong to this owner."""
        return [each.rule for each in self._entries.values() if each.owner == owner]

    def find(self, rule: Rule) -> Rule | None:
        """Return the rule that has this one's match and priority, or None."""
        found = self.owned(rule)
        return found.rule if found else None

    def owner(self, rule: Rule) -> str | None:
        """Return the app that owns the rule with this one's match and priority, or None."""
        found = self.owned(rule)
        return found.owner if found and found.owner else None

    def owned(self, rule: Rule) -> Owned | None:
        """Return the rule with this one's match and priority, together with its owner, or None."""
        if rule.is_default:
            default = self._defaults.get(rule.table)
            return Owned(default, NOBODY) if default else None
        return self._entries.get(rule[:3])

    @property
    def room(self) -> float:
        """The number of free entries: infinite if the TCAM has no limit."""
        return (self.model.profile.tcam.entries or math.inf) - len(self)

    def insert_cost(self, priority: int) -> float:
        """Return the seconds that an insert at this priority would take now."""
        return self.model.cost(Op.INSERT, Rule(program.TABLE, Match(), priority, program.DROP))

    def having(self, rules: Iterable[Rule]) -> "TableCopy":
        """Return a copy of the table with these rules added, as routing's."""
        table = TableCopy(self.model.profile)
        table._defaults = dict(self._defaults)
        for rule, owner in (*self._entries.values(), *((rule, ROUTING) for rule in rules)):
            table._put(rule, owner)
        return table

    def default(self, table: str) -> Action:
        """Return the default action of the named P4 table."""
        return self._defaults[table].action

    def _put(self, rule: Rule, owner: str) -> Owned | None:
        """Store a rule, and return the entry that it replaces, if any."""
        if rule.is_default:
            self._defaults[rule.table] = rule
            return None
        old, self._entries[rule.key] = self._entries.get(rule.key), Owned(rule, owner)
        if old is None:
            self.model.apply(Op.INSERT, rule)
        if rule.table == program.TABLE:
            self._add(rule)
            if owner == ROUTING:
                self.routed._add(rule)
            elif old and old.owner == ROUTING:
                self.routed._remove(rule)
        return old

    def _drop(self, rule: Rule) -> Owned | None:
        """Remove a rule, and return its entry, if there was one."""
        if old := self._entries.pop(rule.key, None):
            self.model.apply(Op.DELETE, rule)
            if rule.table == program.TABLE:
                self._remove(rule)
                if old.owner == ROUTING:
                    self.routed._remove(rule)
        return old
