"""Table entries as plain values, and the algebra of their overlap.

A table's key fields are packed side by side into one integer, first field highest. Exact, LPM,
ternary and optional matches then all become one value and one mask, and whether two rules overlap
is a single expression however many fields there are. Range matches do not fit a mask, and ride
along beside it.
"""

from enum import IntEnum
from typing import NamedTuple, TypeAlias


class Range(NamedTuple):
    """An inclusive range on the field that `key >> shift & ones` reads."""

    shift: int
    ones: int
    low: int
    high: int


class Match(NamedTuple):
    """A set of keys. `value` has no bits outside `mask`, so equal sets compare equal."""

    value: int = 0
    mask: int = 0
    ranges: tuple[Range, ...] = ()

    def matches(self, key: int) -> bool:
        return key & self.mask == self.value and all(
            low <= key >> shift & ones <= high for shift, ones, low, high in self.ranges
        )

    def overlaps(self, other: "Match") -> bool:
        """True if some key is in both sets."""
        if (self.value ^ other.value) & self.mask & other.mask:
            return False
        return all(
            ours.low <= theirs.high and theirs.low <= ours.high
            for ours in self.ranges
            for theirs in other.ranges
            if ours.shift == theirs.shift
        )

    def contains(self, other: "Match") -> bool:
        """True if every key of `other` is in this set too."""
        if self.mask & ~other.mask or other.value & self.mask != self.value:
            return False
        return all(
            any(
                ours.shift == theirs.shift and ours.low <= theirs.low and theirs.high <= ours.high
                for theirs in other.ranges
            )
            for ours in self.ranges
        )


class Action(NamedTuple):
    """An action by its full P4Info name, with its arguments in the order they are declared."""

    name: str
    args: tuple[int, ...] = ()


INDIRECT = "(indirect)"
"""The name of an action that an action profile holds. Its arguments are P4Runtime's own bytes."""

NO_ACTION = Action("")
"""The absence of an action. A MODIFY with it keeps the entry's action; a DELETE needs none."""

DIVERT = Action("tcamlab.divert")
"""The action with which a TCAM entry hands a packet to the software layer. No program has it."""

RuleKey: TypeAlias = tuple[str, Match, int]


class Rule(NamedTuple):
    """One table entry. Of the rules that match a packet, the highest priority wins."""

    table: str
    match: Match
    priority: int
    action: Action
    idle_timeout_ns: int = 0
    metadata: bytes = b""
    controller_metadata: int = 0
    is_default: bool = False

    @property
    def key(self) -> RuleKey:
        """The table, match and priority. Two rules with one key cannot both be installed."""
        return self[:3]

    @property
    def rank(self) -> int:
        """The priority, or in a table without priorities the prefix length. The higher wins."""
        return self.priority or self.match.mask.bit_count()


class Counts(NamedTuple):
    """The packets and bytes of a counter."""

    packets: int = 0
    bytes: int = 0


class MeterConfig(NamedTuple):
    """A two-rate meter's committed and peak rates, each with its burst size."""

    cir: int
    cburst: int
    pir: int
    pburst: int


class Op(IntEnum):
    """The kinds of update, numbered as in P4Runtime."""

    INSERT = 1
    MODIFY = 2
    DELETE = 3


class Change(NamedTuple):
    """One update of a table. `counts` and `meter`, if given, set the entry's direct resources."""

    op: Op
    rule: Rule
    counts: Counts | None = None
    meter: MeterConfig | None = None

    @property
    def sets_only_counts(self) -> bool:
        """True if it has counts and no action. On a target, such a MODIFY changes nothing else."""
        return self.counts is not None and not self.rule.action.name
