"""Supersede, don't modify; expire, don't delete (sections 3.4 and 4).

On some switches a modify costs far more than an insert. A rule with the same match and a higher
priority has the same effect, and the old one then idles out, which costs nothing.
"""

from collections import Counter

from tcamlab.controller.commands import Command, Install, Remove
from tcamlab.controller.flows import FLOW_PRIORITY
from tcamlab.controller.switch.table import TableCopy
from tcamlab.controller.view import View
from tcamlab.core import program
from tcamlab.core.rules import Action, Match, Op, Rule, expiry

TOP_PRIORITY = 2**31 - 1
_HEADROOM = 0.1
"""The share of a TCAM that rules which no packet needs may never take."""


def superseding_priority(table: TableCopy, old: Rule, planned: int = 0) -> int | None:
    """A priority that hides `old` and nothing else, if an insert there is cheaper than a modify.

    `planned` inserts are on their way to the table already.
    """
    priority = old.priority + 1
    if priority > TOP_PRIORITY or not has_spare_room(table, planned + 1):
        return None
    # It must stay below whatever outranked the old rule, and not jump over an equal.
    if any(
        r.priority in (old.priority, priority) and r.key != old.key
        for r in table.overlapping(old.match)
    ):
        return None
    return priority if table.insert_cost(priority) < table.model.cost(Op.MODIFY, old) else None


def has_spare_room(table: TableCopy, entries: int) -> bool:
    return table.room - entries >= _HEADROOM * (table.model.profile.tcam.entries or 0)


class Rewriter:
    """Changes flow rules for the length of one plan, the plain way unless `enabled`."""

    def __init__(self, net: View, enabled: bool) -> None:
        self._tables = net.tables
        self._enabled = enabled
        self._planned: Counter[str] = Counter()

    def point(self, switch: str, match: Match, action: Action) -> Install:
        """Make packets of this match take this action."""
        table = self._tables[switch]
        present = table.with_match(match)
        priority = present[-1].priority if present else FLOW_PRIORITY
        if (
            self._enabled
            and present
            and present[-1].action != action
            and expiry.expires(present[-1])
        ):
            priority = superseding_priority(table, present[-1], self._planned[switch]) or priority
        self._planned[switch] += not present or priority != present[-1].priority
        return Install(switch, Rule(program.TABLE, match, priority, action), cached=True)

    def retire(self, switch: str, rule: Rule) -> list[Command]:
        """Be rid of a rule that traffic no longer reaches."""
        table = self._tables[switch]
        may_stay = self._enabled and expiry.expires(rule) and table.model.cost(Op.DELETE, rule)
        return (
            []
            if may_stay and has_spare_room(table, self._planned[switch])
            else [Remove(switch, rule)]
        )
