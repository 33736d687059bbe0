"""Carrying out `Steer`: tunnels, the rules that enter them, and the way from old to new.

It keeps nothing that a restart would lose. The rules that one switch's bundles need, offloaded ones
included, are a *set*, and each carries its set's `_SetMark`. A set that has not changed is left
alone. In a consistent update, the new set asks for the other value of the old one's version bit. So
the two never overlap, and one write turns the new on and the old off.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self
from zlib import crc32

from tcamlab.controller.commands import Command, InOrder, Install, Pause, Remove
from tcamlab.controller.flows import flow_of
from tcamlab.controller.mazu.choices import PathChoices
from tcamlab.controller.mazu.consistent import DRAIN_S, Version, next_version, one_shot
from tcamlab.controller.mazu.engineering import engineer
from tcamlab.controller.mazu.offload import OffloadedRules, offload_each, tables_with
from tcamlab.controller.mazu.own_tunnels import TUNNEL_MARK, OwnTunnels
from tcamlab.controller.routing import labels, underlay
from tcamlab.controller.steer import Steer
from tcamlab.controller.view.network import View
from tcamlab.core import program
from tcamlab.core.errors import TcamlabError
from tcamlab.core.rules import Rule

_STEERED = b"steered "


class _SetMark(NamedTuple):
    """The metadata that each rule of a set carries, by which the set is known after a restart."""

    switch: str
    digest: int
    rules: int
    """The number of rules in the set, or 0 if its rules are compared one by one."""
    bit: int
    value: int

    def packed(self) -> bytes:
        return _STEERED + b"%x %x %x %x %s" % (*self[1:], self.switch.encode())

    @classmethod
    def unpacked(cls, metadata: bytes) -> Self:
        *numbers, switch = metadata.removeprefix(_STEERED).split(b" ", 4)
        return cls(switch.decode(), *(int(each, 16) for each in numbers))


class Steering:
    """The planner that turns a `Steer` into the commands that carry it out."""

    def __init__(self, *, is_reordered: bool, may_offload: bool) -> None:
        self._may_offload = may_offload
        self._is_reordered = is_reordered
        self._tunnels: dict[str, OwnTunnels] = {}

    def __call__(self, steer: Steer, owner: str, net: View) -> Command:
        """Return the plan that replaces the owner's steered rules and tunnels with new ones."""
        if steer.offload and not self._may_offload:
            raise TcamlabError("offload needs tunnels routing, or none: other rules ignore labels")
        tunnels = self._tunnels[owner] = OwnTunnels(owner, net, self._tunnels.get(owner))
        wanted = self._wanted_rules(steer, tunnels, net)
        sets, in_tunnels = _installed_rules(owner, net)
        # Without either technique, each rule can be compared by itself.
        is_whole = steer.offload or steer.consistent
        digests = {s: _digest(steer, rules) if is_whole else 0 for s, rules in wanted.items()}
        leftovers, old = list[Command](), dict[_SetMark, list[Remove]]()
        versions: dict[str, Version] = {}
        for mark, held in sets.items():
            if underlay.versions(mark.switch, net) & mark.bit != mark.value:
                leftovers += held  # left by an update that was cut short
            elif is_whole and (digests.get(mark.switch), len(held)) == mark[1:3]:
                wanted.pop(mark.switch, None)
            else:
                old[mark] = held
                if mark.bit and steer.consistent:
                    versions[mark.switch] = Version(mark.bit, mark.value ^ mark.bit, [mark.switch])
        for switch in wanted if steer.consistent else ():
            if not (version := versions.get(switch) or next_version(net, [switch])):
                raise TcamlabError(f"all 32 version bits of {switch} are in use")
            versions[switch], wanted[switch] = version, list(map(version.tag, wanted[switch]))

        needed = tunnels.rules(steer.mesh.standby)
        ready = [Install(*each) for each in needed if each not in in_tunnels]
        spreads = _offloaded(wanted, ready, net) if steer.offload else {}
        first, last = list[Install](), list[Install]()
        for switch, rules in wanted.items():
            downstream, ingress = spreads.get(switch) or OffloadedRules({}, {switch: rules})
            count = sum(map(len, (*downstream.values(), *ingress.values())))
            bit, value, _ = versions.get(switch, Version(0, 0))
            metadata = _SetMark(
                switch, digests[switch], count if is_whole else 0, bit, value
            ).packed()
            first += _marked(downstream, metadata)
            last += _marked(ingress, metadata)
        switch_over = (
            one_shot([*last, *first], list(versions.values()), beside=ready)
            if steer.consistent
            else InOrder([[*ready, *first], last])
        )
        unused = [Remove(*each) for each in in_tunnels if each not in needed]
        entries, rest = _rules_to_retire(old, unused, first + last + ready)
        # Old rules that no version has turned off still take packets, and so go at once.
        are_off = steer.consistent and all(mark.bit for mark in old)
        drain = [Pause(DRAIN_S)]
        retiring: list[Sequence[Command]] = [
            drain if entries and are_off else [],
            entries,
            drain if rest else [],
            rest,
        ]
        return InOrder([leftovers, [switch_over], *retiring])

    def _wanted_rules(self, steer: Steer, tunnels: OwnTunnels, net: View) -> dict[str, list[Rule]]:
        """Choose each bundle's path, and return the rules that enter the tunnels, by switch."""
        choices = PathChoices(steer, net, tunnels, is_reordered=self._is_reordered)
        chosen = choices.usual
        if steer.engineer:
            demands, resources = choices.problem()
            chosen = engineer(demands, chosen, resources, steer.mesh.slack)
        wanted: dict[str, list[Rule]] = defaultdict(list)
        for (bundle, ways), choice in zip(choices.bundles, chosen, strict=True):
            for path in ways[choice].tunnels:
                action = tunnels.enter(path)
                wanted[path[0][0]] += [
                    Rule(program.TABLE, labels.at_ingress(match), bundle.priority, action)
                    for match in bundle.match
                ]
        return {switch: rules for switch, rules in wanted.items() if rules}


def _digest(steer: Steer, rules: Sequence[Rule]) -> int:
    plain = sorted((*rule.match[:2], rule.priority, *rule.action.args) for rule in rules)
    return crc32(repr((steer.offload, steer.consistent, plain)).encode())


def _installed_rules(
    owner: str, net: View
) -> tuple[dict[_SetMark, list[Remove]], dict[tuple[str, Rule], None]]:
    """Return an app's installed sets, as the commands that remove them, and its tunnels' rules."""
    sets: dict[bytes, list[Remove]] = defaultdict(list)
    in_tunnels: dict[tuple[str, Rule], None] = {}
    for switch in filter(net.is_connected, net.tables):
        for rule in net.tables[switch].of(owner):
            if rule.metadata == TUNNEL_MARK:
                in_tunnels[switch, rule] = None
            elif rule.metadata.startswith(_STEERED):
                sets[rule.metadata].append(Remove(switch, rule))
    marked = {_SetMark.unpacked(metadata): rules for metadata, rules in sets.items()}
    # A switch that we have lost may still be forwarding by its set.
    return {m: rules for m, rules in marked.items() if net.is_connected(m.switch)}, in_tunnels


def _offloaded(
    wanted: Mapping[str, Sequence[Rule]], tunnels: Sequence[Install], net: View
) -> dict[str, OffloadedRules]:
    """Return each ingress's rules, spread along their tunnels by rule offload.

    No funnel sends the packets of another working flow on a round trip.
    """

    def is_spared(switch: str, rule: Rule) -> bool:
        return bool(flow_of(rule)) and not any(r.match.overlaps(rule.match) for r in wanted[switch])

    return offload_each(wanted, tables_with(tunnels, net.tables), net.peer, is_spared=is_spared)


def _marked(rules: Mapping[str, Sequence[Rule]], metadata: bytes) -> list[Install]:
    return [Install(s, Rule(*rule[:4], 0, metadata)) for s in rules for rule in rules[s]]


def _rules_to_retire(
    old: Mapping[_SetMark, Sequence[Remove]], unused: Sequence[Remove], new: Iterable[Install]
) -> tuple[list[Remove], list[Remove]]:
    """Return the removals of old rules: those at their sets' own switches, and those beyond."""
    at_ingress: list[Remove] = []
    downstream: list[Remove] = []
    rewritten = {(switch, rule.key) for switch, rule, _ in new} if old or unused else set()
    for switch, removes in (*((mark.switch, old[mark]) for mark in old), ("", unused)):
        for each in removes:
            if (each.switch, each.rule.key) not in rewritten:
                (at_ingress if each.switch == switch else downstream).append(each)
    return at_ingress, downstream
