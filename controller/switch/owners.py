"""Whose a rule is. The switch keeps the owner's name with the rule, so that it survives a restart.

On the wire it ends the entry's metadata, as `;owner=NAME`. Apps never see it there.
"""

from typing import NamedTuple

from tcamlab.core.rules import Rule

ROUTING = "routing"
LEARNING = "learning"
NOBODY = ""
"""Of a rule that somebody else wrote, and of default entries."""

_MARK = b";owner="


class Owned(NamedTuple):
    rule: Rule
    owner: str


def signed(rule: Rule, owner: str) -> Rule:
    if rule.is_default or not owner:
        return rule
    return Rule(*rule[:5], rule.metadata + _MARK + owner.encode(), *rule[6:])


def unsigned(rule: Rule) -> Owned:
    metadata, is_signed, owner = rule.metadata.rpartition(_MARK)
    if not is_signed:
        return Owned(rule, NOBODY)
    return Owned(Rule(*rule[:5], metadata, *rule[6:]), owner.decode(errors="replace"))
