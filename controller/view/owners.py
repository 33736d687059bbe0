"""Rule ownership: which app each rule belongs to.

The switch keeps the owner's name with the rule, so that it survives a restart. On the wire it ends
the entry's metadata, as `;owner=NAME`. Apps never see it there.
"""

from typing import NamedTuple

from tcamlab.core.rules import Rule

ROUTING = "routing"
LEARNING = "learning"
NOBODY = ""
"""The owner of a rule that another client wrote, and of default entries."""

_MARK = b";owner="


class Owned(NamedTuple):
    """A rule, and the name of the app that owns it."""

    rule: Rule
    owner: str


def with_owner(rule: Rule, owner: str) -> Rule:
    """Return the rule with its owner's name appended to its metadata, for writing to a switch."""
    if rule.is_default or not owner:
        return rule
    return Rule(*rule[:5], rule.metadata + _MARK + owner.encode(), *rule[6:])


def split_owner(rule: Rule) -> Owned:
    """Split a rule read from a switch into the plain rule and its owner, which may be `NOBODY`."""
    metadata, is_signed, owner = rule.metadata.rpartition(_MARK)
    if not is_signed:
        return Owned(rule, NOBODY)
    return Owned(Rule(*rule[:5], metadata, *rule[6:]), owner.decode(errors="replace"))
