"""What tunnel labels mean, in `tunnels` routing and in rule offload.

| Label | A packet that |
|---|---|
| 0 | has no tunnel header |
| top bit set | is in a tunnel, which switches on the way forward by label |
| the top bit alone | is on its tunnel's last link |
| next bit set, even | a funnel has sent to the switch that holds its rule |
| any of those but a tunnel's, plus 1 | was sent so, matched nothing there, and has come back |
"""

from functools import lru_cache

from tcamlab.controller.flows import field
from tcamlab.core.rules import Match, Rule

TUNNEL = EXIT = 1 << 31
OFFLOADED = 1 << 30
RETURNED = 1

EXACT = (1 << 32) - 1
EITHER_WAY = EXACT ^ RETURNED
"""The label mask that ignores the `RETURNED` bit."""

FABRIC_MARK = b"fabric"
"""The metadata of the fabric's standing rules. Its labels are locators, and none of the above."""


def labelled(match: Match, label: int, mask: int = EXACT) -> Match:
    """Return `match` with this label and mask in place of whatever it said of the label."""
    shift, rest = _label_bits()
    return Match(match.value & rest | label << shift, match.mask & rest | mask << shift)


def at_ingress(match: Match) -> Match:
    """Return `match` for packets from hosts, whether or not a funnel has sent them out and back."""
    return labelled(match, 0, EITHER_WAY)


def label_of(rule: Rule) -> tuple[int, int]:
    """Return the value and mask with which a rule matches the label."""
    shift, _ = _label_bits()
    return rule.match.value >> shift & EXACT, rule.match.mask >> shift & EXACT


def is_funnel(rule: Rule) -> bool:
    """True if the rule is a funnel, which sends packets on to where their rules were offloaded."""
    action = rule.action
    return action.name == "encap" and action.args[1] & (TUNNEL | OFFLOADED | RETURNED) == OFFLOADED


def is_return(rule: Rule) -> bool:
    """True if the rule sends back packets that a funnel caught and no offloaded rule matched."""
    action = rule.action
    return action.name == "encap" and action.args[1] & (TUNNEL | RETURNED) == RETURNED


@lru_cache(maxsize=1)
def _label_bits() -> tuple[int, int]:
    shift = field("label").shift
    return shift, ~(EXACT << shift)
