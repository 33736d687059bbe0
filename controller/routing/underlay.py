"""Tunnels: the rules that carry a label along a path, and where a flow's packets go now."""

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple
from zlib import crc32

from tcamlab.controller.commands import Host, Install, Port
from tcamlab.controller.flows import Flow, field, flow_match
from tcamlab.controller.routing import labels
from tcamlab.controller.view import View
from tcamlab.core import program
from tcamlab.core.rules import Action, Match, Rule, expiry

_UNUSED_S = 600
_LONGEST_TRACE = 128


class Tunnel(NamedTuple):
    entrance: Action
    rules: list[Install]


class Walk(NamedTuple):
    hops: list[Port]
    rules: list[tuple[str, Rule]]
    misses: bool
    arrives: bool


def tunnel(path: Sequence[Port], host: Host, net: View) -> Tunnel:
    """The way to a host. A path's label follows from the path, so that all workers agree on it."""
    if not path:
        return Tunnel(program.decap(host.port.number), [])
    for salt in count():
        label = labels.TUNNEL | crc32(repr((salt, *map(tuple, path))).encode())
        rules = [
            Install(switch, transit(label, program.forward(port))) for switch, port in path[1:]
        ]
        if all(net.tables[s].find(rule) in (None, rule) for s, rule, _ in rules):
            break
    return Tunnel(program.encap(path[0].number, label), [*rules, exit_to(host)])


def transit(label: int, action: Action) -> Rule:
    rule = Rule(
        program.TABLE, labels.labelled(Match(), label), labels.UNDERLAY_PRIORITY + 1, action
    )
    return expiry.unevictable(rule, _UNUSED_S)


def exit_to(host: Host) -> Install:
    rule = program.rule(
        program.decap(host.port.number),
        priority=labels.UNDERLAY_PRIORITY,
        ipv4_dst=host.ip,
        label=(labels.TUNNEL, labels.TUNNEL),
    )
    return Install(host.port.switch, expiry.unevictable(rule, _UNUSED_S))


def trace(flow: Flow, switch: str, versions: int, net: View) -> Walk:
    """Follow a packet of the flow through the controller's copies of the tables."""
    key = flow_match(flow).value | versions << field("versions").shift
    label, shift = 0, field("label").shift
    hops: list[Port] = []
    rules: list[tuple[str, Rule]] = []
    while len(hops) < _LONGEST_TRACE:
        rule = net.tables[switch].lookup(key | label << shift)
        if rule is None or rule.action.name not in ("forward", "encap", "decap"):
            return Walk(hops, rules, misses=True, arrives=False)
        rules.append((switch, rule))
        hops.append(Port(switch, rule.action.args[0]))
        label = {"forward": label, "encap": rule.action.args[-1], "decap": 0}[rule.action.name]
        if (far := net.peer(hops[-1])) is None:
            break
        switch = far.switch
    return Walk(hops, rules, False, not label and hops[-1] == net.hosts[flow.dst].port)
