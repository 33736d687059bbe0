"""Superseding rules instead of modifying them, and letting old ones expire (sections 3.4 and 6).

On some switches a modify costs far more than an insert. A rule with the same match and a higher
priority has the same effect, and the old one then idles out, which costs nothing.

That insert displaces every flow's rule on a Broadcom. So for a flow that is down anyway, we also
weigh a way that the paper does not have: deleting the rule, and inserting it where it was.
"""

from tcamlab.controller.commands import Command, InOrder, Remove
from tcamlab.controller.routing.parts import PlanDraft, RulePlacer, ceiling, install
from tcamlab.core.rules import Action, Op, Rule, expiry


class Superseding(RulePlacer):
    """The rule placer that changes a rule in the quickest way, and avoids costly deletes."""

    def change(self, draft: PlanDraft, switch: str, old: Rule, action: Action) -> Command:
        priority = self._quickest(draft, switch, old)[1]
        if priority is None:
            return super().change(draft, switch, old, action)
        if priority == old.priority:
            return InOrder([[Remove(switch, old), install(switch, old, action)]])
        draft.inserts[switch] += 1
        return install(switch, old._replace(priority=priority), action)

    def change_cost(self, draft: PlanDraft, switch: str, old: Rule) -> float:
        return self._quickest(draft, switch, old)[0]

    def retire(self, draft: PlanDraft, switch: str, rule: Rule) -> list[Command]:
        is_costly = draft.net.tables[switch].model.cost(Op.DELETE, rule)
        if is_costly and expiry.expires(rule) and draft.has_spare_room(switch, 0):
            return []
        return super().retire(draft, switch, rule)

    def _quickest(self, draft: PlanDraft, switch: str, old: Rule) -> tuple[float, int | None]:
        """Return the quickest change's seconds, and its insert's priority: None for a modify."""
        table = draft.net.tables[switch]
        ways: list[tuple[float, int | None]] = [(table.model.cost(Op.MODIFY, old), None)]
        if priority := superseding_priority(draft, switch, old):
            ways.append((table.insert_cost(priority), priority))
        if draft.is_down and list(table.routed.overlapping(old.match)) == [old]:
            seconds = table.model.cost(Op.DELETE, old) + table.insert_cost(old.priority)
            ways.append((seconds, old.priority))
        return min(ways, key=lambda way: way[0])


def superseding_priority(draft: PlanDraft, switch: str, old: Rule) -> int | None:
    """Return a priority that hides only `old`, if an insert there beats a modify, or else None."""
    table, priority = draft.net.tables[switch], old.priority + 1
    if (
        not expiry.expires(old)
        or table.insert_cost(priority) >= table.model.cost(Op.MODIFY, old)
        or not draft.has_spare_room(switch, 1)
        or priority > ceiling(draft.net, switch, old.match)
    ):
        return None
    # It must stay below whatever outranked the old rule, and not jump over an equal.
    rivals = (rule for rule in table.overlapping(old.match) if rule.key != old.key)
    return None if any(rule.priority in (old.priority, priority) for rule in rivals) else priority
