"""The controller's copy of one switch's rules."""

from collections.abc import Iterator

from tcamlab.core import program
from tcamlab.core.classifier import Classifier
from tcamlab.core.rules import Action, Match, Rule

_DEFAULTS = {rule.table: rule for rule in (program.default(program.PUNT), program.settings())}


class Table:
    """What a switch will hold once the writes on their way have landed. Apps only read it."""

    def __init__(self) -> None:
        self._rules: dict[Match, dict[int, Rule]] = {}
        self._size = 0
        self._defaults = dict(_DEFAULTS)
        self._classifier: Classifier[Rule] | None = None

    def __len__(self) -> int:
        return self._size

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

    def default(self, table: str) -> Action:
        return self._defaults[table].action

    def _put(self, rule: Rule) -> bool:
        """True if the rule is a new entry."""
        if rule.is_default:
            self._defaults[rule.table] = rule
            return False
        self._classifier = None
        by_priority = self._rules.setdefault(rule.match, {})
        is_new = rule.priority not in by_priority
        by_priority[rule.priority] = rule
        self._size += is_new
        return is_new

    def _drop(self, rule: Rule) -> bool:
        """True if there was such an entry."""
        by_priority = self._rules.get(rule.match)
        if not by_priority or by_priority.pop(rule.priority, None) is None:
            return False
        if not by_priority:
            del self._rules[rule.match]
        self._classifier = None
        self._size -= 1
        return True
