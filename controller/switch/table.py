"""The controller's copy of one switch's rules."""

import math
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import or_

from tcamlab.core import program
from tcamlab.core.model.cost import TcamModel
from tcamlab.core.model.profile import Profile
from tcamlab.core.rules import Action, Match, Op, Rule
from tcamlab.core.rules.classifier import Classifier
from tcamlab.core.rules.overlap import OverlapIndex

_DEFAULTS = {rule.table: rule for rule in (program.default(program.PUNT), program.settings())}


class TableCopy:
    """What a switch will hold once the writes on their way have landed. Apps only read it."""

    def __init__(self, profile: Profile) -> None:
        self.model = TcamModel(profile)
        """What a write would cost now."""
        self._rules: dict[Match, dict[int, Rule]] = {}
        self._defaults = dict(_DEFAULTS)
        # Built when first asked for, since most apps need neither.
        self._classifier: Classifier[Rule] | None = None
        self._index: OverlapIndex | None = None

    def __len__(self) -> int:
        return self.model.occupancy

    def __iter__(self) -> Iterator[Rule]:
        for by_priority in self._rules.values():
            yield from by_priority.values()

    def find(self, rule: Rule) -> Rule | None:
        """The rule that has this one's match and priority."""
        if rule.is_default:
            return self._defaults.get(rule.table)
        by_priority = self._rules.get(rule.match)
        return by_priority.get(rule.priority) if by_priority else None

    def with_match(self, match: Match) -> list[Rule]:
        """The rules with exactly this match, by rising priority: the last one is in force."""
        by_priority = self._rules.get(match)
        return [by_priority[priority] for priority in sorted(by_priority)] if by_priority else []

    def lookup(self, key: int) -> Rule | None:
        """The rule that a packet with this packed key would hit."""
        if self._classifier is None:
            self._classifier = Classifier()
            for rule in self:
                self._classifier.add(rule.match, rule.priority, rule)
        return self._classifier.lookup(key)

    def overlapping(self, match: Match) -> Iterator[Rule]:
        """The rules that some packet of this match would match too."""
        if self._index is None:
            self._index = OverlapIndex(self)
        return self._index.overlapping(match)

    def masks(self) -> int:
        """Every key bit that some rule looks at."""
        return reduce(or_, (match.mask for match in self._rules), 0)

    @property
    def room(self) -> float:
        return (self.model.profile.tcam.entries or math.inf) - len(self)

    def insert_cost(self, priority: int) -> float:
        return self.model.cost(Op.INSERT, Rule(program.TABLE, Match(), priority, program.DROP))

    def having(self, rules: Iterable[Rule]) -> "TableCopy":
        """A copy, with these rules as well."""
        table = TableCopy(self.model.profile)
        for rule in (*self._defaults.values(), *self, *rules):
            table._put(rule)
        return table

    def default(self, table: str) -> Action:
        return self._defaults[table].action

    def _put(self, rule: Rule) -> bool:
        """True if the rule is a new entry."""
        if rule.is_default:
            self._defaults[rule.table] = rule
            return False
        by_priority = self._rules.setdefault(rule.match, {})
        old, by_priority[rule.priority] = by_priority.get(rule.priority), rule
        if old is None:
            self.model.apply(Op.INSERT, rule)
        if self._classifier is not None:
            if old is not None:
                self._classifier.remove(old.match, old)
            self._classifier.add(rule.match, rule.priority, rule)
        if self._index is not None:
            self._index.add(rule)
        return old is None

    def _drop(self, rule: Rule) -> bool:
        """True if there was such an entry."""
        by_priority = self._rules.get(rule.match)
        if not by_priority or (old := by_priority.pop(rule.priority, None)) is None:
            return False
        if not by_priority:
            del self._rules[rule.match]
        self.model.apply(Op.DELETE, old)
        if self._classifier is not None:
            self._classifier.remove(old.match, old)
        if self._index is not None:
            self._index.remove(old)
        return True
