"""A match-action table of the engine."""

from collections.abc import Callable, Sequence

from tcamlab.agent.engine.control import TableLayout
from tcamlab.agent.engine.runtime import Meter
from tcamlab.core.p4runtime.declared import declared_action, declared_rules
from tcamlab.core.rules import DIVERT, INDIRECT, Action, Match
from tcamlab.core.rules.classifier import Classifier

NOTHING, DIVERTS = -1, -2
"""Special action numbers: run no action, and hand the packet to the software layer."""


class Entry:
    """A table entry, as generated code reads and updates it on a hit."""

    __slots__ = ("action", "args", "bytes", "choices", "last_hit", "meter", "packets")

    def __init__(self, action: int, args: tuple[int, ...], now: float = 0) -> None:
        self.action = action
        self.args = args
        self.packets = self.bytes = 0
        self.last_hit = now
        self.meter: Meter | None = None
        self.choices: Sequence[Action] = ()
        """The actions to choose from, if the entry names an action profile's member or group."""


class Table:
    """A match-action table: its entries, its default entry, and `lookup` by packed key."""

    def __init__(self, layout: TableLayout) -> None:
        declared = layout.declared
        self.widths = layout.widths
        self.entries: dict[tuple[Match, int], Entry] = {}
        self._numbers = {name: number for number, (_, name) in enumerate(layout.actions)}
        self._numbers |= {INDIRECT: NOTHING, DIVERT.name: DIVERTS}
        self._names = dict(layout.actions)
        self._classifier: Classifier[Entry] = Classifier()
        self.lookup = self._classifier.lookup
        self._prioritised = declared["match_type"] in ("ternary", "range", "optional")
        self._key_mask = 0
        for part, width in zip(declared["key"], self.widths, strict=True):
            mask = int(part["mask"], 16) if part.get("mask") else (1 << width) - 1
            self._key_mask = self._key_mask << width | mask
        self._is_masked = any(part.get("mask") for part in declared["key"])
        self.on_modify: Callable[[], None] = lambda: None
        self.default = Entry(NOTHING, ())
        if default := declared.get("default_entry"):
            self.set_action(self.default, declared_action(default, self._names))
        for rule in declared_rules(declared, self.widths, self._names):
            self.insert(rule.match, rule.priority, rule.action, 0)

    def insert(self, match: Match, priority: int, action: Action, now: float) -> Entry:
        entry = self.entries[match, priority] = Entry(self._numbers[action.name], action.args, now)
        rank = priority if self._prioritised else match.mask.bit_count()  # the longest prefix
        self._classifier.add(self._masked(match), rank, entry)
        return entry

    def delete(self, match: Match, priority: int) -> None:
        self._classifier.remove(self._masked(match), self.entries.pop((match, priority)))

    def set_action(self, entry: Entry, action: Action) -> None:
        entry.action, entry.args = self._numbers.get(action.name, NOTHING), action.args
        self.on_modify()

    def choose(self, choices: Sequence[Action], hashed: int) -> tuple[int, tuple[int, ...]]:
        """Return the number and arguments of the action that a hash selects from `choices`."""
        name, args = choices[hashed % len(choices)]
        return self._numbers[name], args

    def has_action(self, name: str) -> bool:
        return name in self._numbers

    def _masked(self, match: Match) -> Match:
        """Apply the masks of key fields written as `field & mask`."""
        if not (self._is_masked and (match.ranges or match.mask & ~self._key_mask)):
            return match
        kept = self._key_mask  # BMv2 masks a range's low end too, but not its high one
        ranges = tuple(each._replace(low=each.low & kept >> each.shift) for each in match.ranges)
        return Match(match.value & kept, match.mask & kept, ranges)
