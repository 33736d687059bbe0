"""Inferring the owners of release 0.1's rules, whose metadata names none."""

from functools import cache

from tcamlab.controller import priorities
from tcamlab.controller.flows import Flow, flow_match
from tcamlab.controller.routing import labels
from tcamlab.controller.view.owners import LEARNING, NOBODY, ROUTING
from tcamlab.core import program
from tcamlab.core.rules import Rule, expiry


def adopt(rule: Rule) -> str:
    """Return the owner of an unsigned rule, judged by its shape.

    In doubt it is `NOBODY`, and routing leaves the rule alone.
    """
    if rule.is_default:
        return NOBODY
    # Apps were offered neither of these actions, nor this metadata.
    if rule.action.name in ("encap", "decap") or rule.metadata == labels.FABRIC_MARK:
        return ROUTING
    if rule.action.name != "forward" or not expiry.expires(rule):
        return NOBODY
    if not expiry.is_cached(rule):
        return ROUTING
    flows, mac_pairs = _masks()
    if rule.match.mask == flows and priorities.FLOW <= rule.priority <= priorities.LAST_FLOW:
        return ROUTING
    return LEARNING if (rule.match.mask, rule.priority) == (mac_pairs, 1) else NOBODY


@cache
def _masks() -> tuple[int, int]:
    """Return the match masks of routing's flow rules, and of the learning switch's MAC pairs."""
    mac_pairs = program.rule(program.DROP, eth_src=0, eth_dst=0)
    return flow_match(Flow("0.0.0.0", "0.0.0.0")).mask, mac_pairs.match.mask
