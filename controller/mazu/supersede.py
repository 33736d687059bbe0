"""Supersede, don't modify; expire, don't delete (sections 3.4 and 4).

On some switches a modify costs far more than an insert. A rule with the same match and a higher
priority has the same effect, and the old one then idles out, which costs nothing.
"""

from tcamlab.controller.commands import Command
from tcamlab.controller.routing.parts import Draft, RulePlacer, ceiling, install
from tcamlab.core.rules import Action, Op, Rule, expiry


class Superseding(RulePlacer):
    def change(self, draft: Draft, switch: str, old: Rule, action: Action) -> Command:
        priority = superseding_priority(draft, switch, old)
        draft.inserts[switch] += priority is not None
        return install(switch, old._replace(priority=priority or old.priority), action)

    def change_cost(self, draft: Draft, switch: str, old: Rule) -> float:
        if priority := superseding_priority(draft, switch, old):
            return draft.net.tables[switch].insert_cost(priority)
        return super().change_cost(draft, switch, old)

    def retire(self, draft: Draft, switch: str, rule: Rule) -> list[Command]:
        is_costly = draft.net.tables[switch].model.cost(Op.DELETE, rule)
        if is_costly and expiry.expires(rule) and draft.has_spare_room(switch, 0):
            return []
        return super().retire(draft, switch, rule)


def superseding_priority(draft: Draft, switch: str, old: Rule) -> int | None:
    """A priority that hides `old` and nothing else, if an insert there is cheaper than a modify."""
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
