"""Tunnels: the rules that carry a label along a path, and where a flow's packets go now."""

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple
from zlib import crc32

from tcamlab.controller import priorities
from tcamlab.controller.commands import Host, Install, Port
from tcamlab.controller.flows import Flow, field, flow_match
from tcamlab.controller.routing import labels
from tcamlab.controller.view.network import View
from tcamlab.core import program
from tcamlab.core.rules import Action, Match, Rule, expiry

UNUSED_S = 60
"""A tunnel's rules go after this long without a packet."""
_LONGEST_WALK = 128


class Tunnel(NamedTuple):
    """A labelled path: the ingress's action that enters it, and the rules that it needs beyond."""

    entrance: Action
    rules: list[Install]


class Walk(NamedTuple):
    """The ports and rules that a packet would pass, and whether it then misses or arrives."""

    hops: list[Port]
    rules: list[tuple[str, Rule]]
    misses: bool
    arrives: bool


def tunnel(path: Sequence[Port], host: Host, net: View) -> Tunnel:
    """Return the tunnel that follows a path to a host.

    Its label is a hash of the path, so that all workers agree on it.
    """
    if not path:
        return Tunnel(program.decap(host.port.number), [])
    label, rules = labels.EXIT, list[Install]()
    for salt in count() if path[1:] else ():
        label = labels.TUNNEL | 1 | crc32(repr((salt, *map(tuple, path))).encode())
        actions = [program.forward(hop.number) for hop in path[1:-1]]
        actions.append(program.encap(path[-1].number, labels.EXIT))
        rules = [Install(s, transit(label, a)) for (s, _), a in zip(path[1:], actions, strict=True)]
        if all(net.tables[s].routed.with_match(r.match) in ([], [r]) for s, r, _ in rules):
            break
    return Tunnel(program.encap(path[0].number, label), [*rules, exit_to(host, net)])


def transit(label: int, action: Action) -> Rule:
    """Return the rule by which a switch inside a tunnel handles packets with this label."""
    rule = Rule(program.TABLE, labels.labelled(Match(), label), priorities.FLOW, action)
    return expiry.standing(rule, UNUSED_S)


def exit_to(host: Host, net: View) -> Install:
    """Return the `Install` of the rule that takes a host's packets out of their tunnels.

    An adopted rule for the same packets keeps its match and its priority.
    """
    action, switch = program.decap(host.port.number), host.port.switch
    rule = program.rule(action, priority=priorities.FLOW, ipv4_dst=host.ip, label=labels.EXIT)
    present = net.tables[switch].routed.lookup(rule.match.value)
    return Install(
        switch, present._replace(action=action) if present else expiry.standing(rule, UNUSED_S)
    )


def versions(switch: str, net: View) -> int:
    """Return the version bits that a switch stamps on the packets of its hosts."""
    return net.tables[switch].default(program.SETTINGS).args[0]


def rule_hit(flow: Flow, switch: str, net: View) -> Rule | None:
    """Return routing's rule that the flow's packets hit if they come in at this switch, or None."""
    return net.tables[switch].routed.lookup(_key(flow, switch, net))


def walk(flow: Flow, switch: str, net: View, *, every_owner: bool = False) -> Walk:
    """Trace a packet of the flow from a switch, through the rules as they will be.

    Only routing's rules count, unless `every_owner` is set.
    """
    key, label, shift = _key(flow, switch, net), 0, field("label").shift
    hops: list[Port] = []
    rules: list[tuple[str, Rule]] = []
    while len(hops) < _LONGEST_WALK:
        table = net.tables[switch]
        rule = (table if every_owner else table.routed).lookup(key | label << shift)
        if rule is None or rule.action.name not in ("forward", "encap", "decap"):
            return Walk(hops, rules, misses=True, arrives=False)
        rules.append((switch, rule))
        hops.append(Port(switch, rule.action.args[0]))
        label = {"forward": label, "encap": rule.action.args[-1], "decap": 0}[rule.action.name]
        if (far := net.peer(hops[-1])) is None:
            break
        switch = far.switch
    return Walk(hops, rules, False, not label and hops[-1] == net.hosts[flow.dst].port)


def _key(flow: Flow, switch: str, net: View) -> int:
    return flow_match(flow).value | versions(switch, net) << field("versions").shift
