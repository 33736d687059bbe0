"""A match-action table of the engine."""

from collections.abc import Callable

from tcamlab.agent.engine.control import TableLayout
from tcamlab.agent.engine.runtime import Meter
from tcamlab.agent.engine.source import Json
from tcamlab.core.rules import Action, Match, Range, Rule
from tcamlab.core.rules.classifier import Classifier

_TOP_PRIORITY = 2**31 - 1


class Entry:
    """What generated code reads and updates on a hit."""

    __slots__ = ("action", "args", "bytes", "last_hit", "meter", "packets")

    def __init__(self, action: int, args: tuple[int, ...], now: float = 0) -> None:
        self.action = action
        self.args = args
        self.packets = self.bytes = 0
        self.last_hit = now
        self.meter: Meter | None = None


class Table:
    def __init__(self, layout: TableLayout) -> None:
        declared = layout.declared
        self.widths = layout.widths
        self.entries: dict[tuple[Match, int], Entry] = {}
        self._numbers = {name: number for number, (_, name) in enumerate(layout.actions)}
        self._names = dict(layout.actions)
        self._classifier: Classifier[Entry] = Classifier()
        self.lookup = self._classifier.lookup
        self._prioritised = declared["match_type"] in ("ternary", "range", "optional")
        self._key_mask = 0
        for part, width in zip(declared["key"], self.widths, strict=True):
            mask = int(part["mask"], 16) if part.get("mask") else (1 << width) - 1
            self._key_mask = self._key_mask << width | mask
        self.on_modify: Callable[[], None] = lambda: None
        self.default = Entry(-1, ())
        if default := declared.get("default_entry"):
            self.set_action(self.default, self._declared_action(default))
        self.declared_rules: list[Rule] = []
        for entry in declared.get("entries", ()):
            # In the JSON the lower priority wins, and in P4Runtime the higher.
            priority = _TOP_PRIORITY - int(entry["priority"]) if self._prioritised else 0
            match = self._declared_match(entry["match_key"])
            if (match, priority) not in self.entries:
                action = self._declared_action(entry["action_entry"])
                self.insert(match, priority, action, 0)
                self.declared_rules.append(Rule(declared["name"], match, priority, action))

    def insert(self, match: Match, priority: int, action: Action, now: float) -> Entry:
        entry = self.entries[match, priority] = Entry(self._numbers[action.name], action.args, now)
        rank = priority if self._prioritised else match.mask.bit_count()  # the longest prefix
        self._classifier.add(self._masked(match), rank, entry)
        return entry

    def delete(self, match: Match, priority: int) -> None:
        self._classifier.remove(self._masked(match), self.entries.pop((match, priority)))

    def set_action(self, entry: Entry, action: Action) -> None:
        entry.action, entry.args = self._numbers.get(action.name, -1), action.args
        self.on_modify()

    def has_action(self, name: str) -> bool:
        return name in self._numbers

    def _masked(self, match: Match) -> Match:
        """Apply the masks of key fields written as `field & mask`."""
        if match.mask & ~self._key_mask:
            return Match(match.value & self._key_mask, match.mask & self._key_mask, match.ranges)
        return match

    def _declared_action(self, entry: Json) -> Action:
        args = tuple(int(value, 16) for value in entry.get("action_data", ()))
        return Action(self._names[entry["action_id"]], args)

    def _declared_match(self, parts: list[Json]) -> Match:
        value = mask = 0
        ranges = []
        shift = sum(self.widths)
        for part, width in zip(parts, self.widths, strict=True):
            shift -= width
            bits = ones = (1 << width) - 1
            if part["match_type"] == "range":
                ranges.append(Range(shift, ones, int(part["start"], 16), int(part["end"], 16)))
                continue
            if "prefix_length" in part:
                bits ^= ones >> int(part["prefix_length"])
            elif "mask" in part:
                bits &= int(part["mask"], 16)
            key = part["key"]
            value |= (bits & (int(key, 16) if isinstance(key, str) else key)) << shift
            mask |= bits << shift
        return Match(value, mask, tuple(sorted(ranges)))
