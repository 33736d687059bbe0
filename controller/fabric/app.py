"""The fabric as a routing app: flow setup (section V-A), mobility and fast reaction (V-C)."""

from collections import ChainMap, Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from copy import copy
from typing import Any, cast

from tcamlab.controller import priorities
from tcamlab.controller.commands import (
    Command,
    Host,
    InOrder,
    Install,
    PacketIn,
    Remember,
    Remove,
    Send,
    Update,
)
from tcamlab.controller.fabric import routes
from tcamlab.controller.fabric.core import Core, depths
from tcamlab.controller.fabric.numbers import HostNumbers, place_of
from tcamlab.controller.flows import Flow, flow_match, flow_of
from tcamlab.controller.routing.base import RoutingApp
from tcamlab.controller.routing.labels import FABRIC_MARK, labelled
from tcamlab.controller.routing.parts import Draft, RoutingParts
from tcamlab.controller.view import View
from tcamlab.core import frames, program
from tcamlab.core.errors import TcamlabError
from tcamlab.core.rules import Action, Match, Rule, expiry

REDIRECT_S = 1.0
"""A host's old locator is free again once no packet has used it for this long."""


class Fabric(RoutingApp):
    tick_s = 60

    def __init__(self, parts: RoutingParts, bits: int, host_bits: int) -> None:
        super().__init__(parts)
        self._bits = bits
        self._host_bits = host_bits
        self._numbers = HostNumbers(host_bits)
        self._planned: tuple[object, Core] | None = None

    def check(self, net: View) -> None:
        core = self._core(net)
        ports = Counter(port.switch for port, peer in net.cables.items() if peer is None)
        for switch, hosts in ports.most_common(1):
            self._numbers.check(switch, hosts)
        for switch, profile in net.profiles.items():
            needed, entries = len(core.pipes(switch, program.PUNT)), profile.tcam.entries
            if entries is not None and needed > entries:
                raise TcamlabError(
                    f"the fabric needs {needed} TCAM entries in {switch}, which has {entries}"
                )

    def on_packets(self, packets: Sequence[PacketIn], net: View) -> Iterator[Command]:
        draft = Draft(net)
        for switch, _, frame, headers in packets:
            flow = Flow(headers.ipv4_src, headers.ipv4_dst)
            if (action := self._action(flow.dst, switch, net)) is None:
                continue
            is_local = action.name == "decap"
            frame = (
                frames.decapsulate(frame) if is_local else frames.encapsulate(frame, action.args[1])
            )
            basis = net.basis(flow.dst)
            release = Send(switch, action.args[0], frame)
            if headers.label:  # its egress rule has idled out, or its host has moved on
                yield Update([InOrder([[self._egress(flow, net, draft)], [release]])], basis)
                continue
            ingress = self.placer.point(draft, switch, labelled(flow_match(flow), 0), action)
            if not is_local:
                yield Update([ingress], basis)
            # Both writes go at once, and the packet needs only the one that is ahead of it.
            ahead = ingress if is_local else self._egress(flow, net, draft)
            yield Update([InOrder([[ahead], [release]])], basis)

    def on_topology(self, net: View) -> Iterator[Command]:
        core, working = self._core(net), self._working(net)
        pipes: list[Command] = []
        stale: dict[tuple[str, Match], Rule] = {}
        for switch in filter(net.is_connected, net.profiles):
            table = net.tables[switch]
            wanted = {rule.key: rule for rule in core.pipes(switch, table.default(program.TABLE))}
            pipes += [Install(switch, rule) for rule in wanted.values() if table.find(rule) != rule]
            for rule in table.routed:
                if rule.metadata == FABRIC_MARK and rule.priority == priorities.CORRECTION:
                    stale[switch, rule.match] = rule
                elif rule.metadata == FABRIC_MARK and rule.key not in wanted:
                    pipes.append(Remove(switch, rule))

        # Nearest the destination first, so that no packet is turned toward one that turns it back.
        stages: dict[int, list[Command]] = defaultdict(list)
        corrected = {match for _, match in stale}
        for edge in core.edges:
            tree, match = self._tree(edge, net), core.toward(edge)
            if tree is core.trees[edge] and match not in corrected:
                continue
            depth, corrections = depths(tree, working), core.corrections(edge, tree, working)
            for switch in filter(net.is_connected, routes.used(tree, working, core.edges)):
                old = stale.pop((switch, match), None)
                if (new := corrections.get(switch)) and new != old:
                    stages[depth[switch]].append(Install(switch, new))
                elif old and not new:
                    stages[depth[switch]].append(Remove(switch, old))
        flows = list(self.repair(net.flows.all(), net))
        unused = [Remove(switch, rule) for (switch, _), rule in stale.items()]
        plan = InOrder([pipes, *(stages[depth] for depth in sorted(stages)), flows, unused])
        yield Update([plan], net.basis())

    def on_host(self, host: Host, before: Host | None, net: View) -> Iterator[Command]:
        old = place_of(host.ip, net)
        commands = list(self._numbers.assign(host, net))
        yield from commands
        changes = [command for command in commands if isinstance(command, Remember)]
        net = copy(net)  # as it will be once those are carried out
        net.shared = cast(dict[Hashable, Any], ChainMap(dict(changes), net.shared))
        if old and changes:
            yield from self._redirect(host.ip, old[0], old[1], net)
        yield from self.repair(net.flows.of_host(host.ip), net)

    def on_tick(self, net: View) -> Iterator[Command]:
        return self._numbers.release(net)

    def repair(self, flows: Sequence[Flow], net: View) -> Iterator[Command]:
        draft = Draft(net)
        for flow in flows:
            if commands := list(self._follow(flow, net, draft)):
                yield Update(commands, net.basis(*flow))

    def _core(self, net: View) -> Core:
        cables = net.derived("cables", lambda: sorted(net.cables.items(), key=lambda each: each[0]))
        if self._planned is None or (self._planned[0] is not cables and self._planned[0] != cables):
            cabling: dict[str, dict[int, str]] = {switch: {} for switch in net.profiles}
            for port, peer in cables:
                if peer is not None:
                    cabling[port.switch][port.number] = peer.switch
            edges = {port.switch for port, peer in cables if peer is None}
            ordered = [switch for switch in net.profiles if switch in edges]
            self._planned = cables, Core(cabling, ordered, self._bits, self._host_bits)
        self._planned = cables, self._planned[1]
        return self._planned[1]

    def _working(self, net: View) -> routes.Graph:
        return net.derived("working", lambda: {s: net.neighbours(s) for s in net.profiles})

    def _tree(self, edge: str, net: View) -> routes.Tree:
        def repair() -> routes.Tree:
            core = self._core(net)
            return routes.repaired(core.trees[edge], self._working(net), edge, core.edges)

        return net.derived(("fabric", edge), repair)

    def _label(self, ip: str, net: View) -> int | None:
        place, core = place_of(ip, net), self._core(net)
        return core.locator(*place) if place and place[0] in core.edges else None

    def _action(self, ip: str, switch: str, net: View) -> Action | None:
        """What takes a packet from this switch to a host, if there is a way."""
        host, label = net.hosts.get(ip), self._label(ip, net)
        if host is None or label is None:
            return None
        if host.port.switch == switch:
            return program.decap(host.port.number)
        port = self._tree(host.port.switch, net).get(switch)
        return None if port is None else program.encap(port, label)

    def _egress(self, flow: Flow, net: View, draft: Draft) -> Command:
        switch, port = net.hosts[flow.dst].port
        match = labelled(flow_match(flow), self._label(flow.dst, net) or 0)
        return self.placer.point(draft, switch, match, program.decap(port))

    def _redirect(self, ip: str, edge: str, uid: int, net: View) -> Iterator[Command]:
        """Send packets in flight on from the old edge. While this rule lasts, the id is taken."""
        if (action := self._action(ip, edge, net)) and edge in self._core(net).edges:
            match = labelled(Match(), self._core(net).locator(edge, uid))
            rule = Rule(program.TABLE, match, priorities.REDIRECT, action)
            yield Install(edge, expiry.standing(rule, REDIRECT_S))

    def _follow(self, flow: Flow, net: View, draft: Draft) -> Iterator[Command]:
        """Bring a flow's rules up to date, after a move or a failure."""
        if flow.src not in net.hosts:
            return
        start = net.hosts[flow.src].port.switch
        if (action := self._action(flow.dst, start, net)) is None:
            return
        wanted = [(start, labelled(flow_match(flow), 0), action)]
        if action.name == "encap":
            switch, port = net.hosts[flow.dst].port
            egress = labelled(flow_match(flow), action.args[1])
            wanted.insert(0, (switch, egress, program.decap(port)))
        old = [
            Remove(switch, rule)
            for switch in filter(net.is_connected, net.flows.switches(flow))
            for rule in net.tables[switch].routed.overlapping(flow_match(flow))
            if flow_of(rule) == flow and (switch, rule.match) not in [each[:2] for each in wanted]
        ]
        present = [net.tables[switch].routed.with_match(match) for switch, match, _ in wanted]
        if old or any(p and p[-1].action != w[2] for p, w in zip(present, wanted, strict=True)):
            ingress = [Remove(start, rule) for rule in present[-1]]
            yield InOrder(
                [[self.placer.point(draft, *each) for each in wanted], old],
                otherwise=[*ingress, *old],
            )
