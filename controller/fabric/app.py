"""The fabric as a routing app: flow setup (section V-A) and mobility."""

from collections import ChainMap, Counter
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
from tcamlab.controller.fabric.core import Core
from tcamlab.controller.fabric.numbers import HostNumbers, place_of
from tcamlab.controller.fabric.reaction import FabricUpdate
from tcamlab.controller.fabric.routes import Paths
from tcamlab.controller.flows import Flow, flow_match
from tcamlab.controller.routing.base import RouteState, RoutingApp, rules_of, unroutable
from tcamlab.controller.routing.labels import labelled
from tcamlab.controller.routing.parts import PlanDraft, RoutingParts
from tcamlab.controller.view.network import View, spread_hash
from tcamlab.core import frames, program
from tcamlab.core.errors import TcamlabError
from tcamlab.core.rules import Action, Match, Rule, expiry

REDIRECT_S = 1.0
"""A host's old locator is free again once no packet has used it for this long."""


class Fabric(RoutingApp):
    """The `fabric` routing mode: standing pipes in the core, and flow rules only at the edges."""

    tick_s = 60
    tables = (program.DETOURS,)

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

    def on_misses(self, packets: Sequence[PacketIn], net: View) -> Iterator[Command]:
        draft = PlanDraft(net)
        for switch, _, frame, headers in packets:
            flow = Flow(headers.ipv4_src, headers.ipv4_dst)
            if (action := self._action(flow, switch, net)) is None:
                yield from unroutable(flow, frame, net)
                continue
            if is_local := action.name == "decap":
                release = Send(switch, action.args[0], frames.decapsulate(frame))
            else:
                paths = self._paths(net.hosts[flow.dst].port.switch, net)
                port = paths.instead_of(switch, action.args[0])
                release = Send(switch, port, frames.encapsulate(frame, action.args[1]))
            # With a label, its egress rule has idled out, or its host has moved on.
            ingress = [] if headers.label else [self._ingress(draft, flow, switch, action)]
            # Both writes go at once, and the packet needs only the one that is ahead of it.
            if is_local and ingress:
                plan: list[Command] = [InOrder([ingress, [release]])]
            else:
                plan = [*ingress, InOrder([[self._egress(draft, flow)], [release]])]
            yield Update(plan, net.basis(flow.dst))

    def on_topology(self, net: View) -> Iterator[Command]:
        yield FabricUpdate(self._core(net), lambda edge: self._paths(edge, net), net).update()
        yield from super().on_topology(net)

    def on_host(self, host: Host, before: Host | None, net: View) -> Iterator[Command]:
        old = place_of(host.ip, net)
        commands = list(self._numbers.assign(host, net))
        yield from commands
        changes = [command for command in commands if isinstance(command, Remember)]
        net = copy(net)  # the view as it will be once those commands are carried out
        net.shared = cast(dict[Hashable, Any], ChainMap(dict(changes), net.shared))
        if old and changes:
            yield from self._redirect(host.ip, *old, net)
        yield from super().on_host(host, before, net)

    def on_tick(self, net: View) -> Iterator[Command]:
        return self._numbers.release(net)

    def condition(self, flow: Flow, net: View) -> RouteState:
        """Return `DOWN` if a host's move has outdated the flow's rules, or else `FINE`.

        No failure changes a flow's own rules.
        """
        return RouteState.DOWN if self._plan_host_move(PlanDraft(net), flow) else RouteState.FINE

    def move(self, flows: Sequence[Flow], draft: PlanDraft) -> Iterator[Command]:
        for flow in flows:
            if plan := self._plan_host_move(draft, flow):
                yield Update([plan], draft.net.basis(*flow), [flow])

    def _core(self, net: View) -> Core:
        """Return the fabric's layout, computing it again only if the cabling has changed."""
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

    def _paths(self, edge: str, net: View) -> Paths:
        """Return the shortest paths toward an edge, over the links that work."""

        def find() -> Paths:
            core = self._core(net)
            working = net.derived("working", lambda: {s: net.neighbours(s) for s in net.profiles})
            is_whole = net.derived("whole", lambda: working == core.paths[edge].graph)
            return core.paths[edge] if is_whole else core.repaired(edge, working)

        return net.derived(("fabric", edge), find)

    def _label(self, ip: str, net: View) -> int | None:
        place, core = place_of(ip, net), self._core(net)
        return core.locator(*place) if place and place[0] in core.edges else None

    def _action(self, flow: Flow, switch: str, net: View) -> Action | None:
        """Return the action that takes a flow from this switch to its host, or None if none can.

        It names a port that is on a shortest path when all links work, so no failure or recovery
        has to rewrite it. Of those it keeps the flow's own, and prefers one that needs no detour.
        """
        host, label = net.hosts.get(flow.dst), self._label(flow.dst, net)
        if host is None or label is None:
            return None
        edge = host.port.switch
        if edge == switch:
            return program.decap(host.port.number)
        usual, now = (
            self._core(net).paths[edge].nearer(switch),
            self._paths(edge, net).nearer(switch),
        )
        if not now:
            return None
        for rule in net.tables[switch].routed.with_match(labelled(flow_match(flow), 0))[-1:]:
            if rule.action.args[0] in usual:
                return program.encap(rule.action.args[0], label)
        ports = [port for port in usual if port in now] or usual
        return program.encap(ports[spread_hash(flow.src + flow.dst + switch) % len(ports)], label)

    def _ingress(self, draft: PlanDraft, flow: Flow, switch: str, action: Action) -> Command:
        return self.placer.point(draft, switch, labelled(flow_match(flow), 0), action)

    def _egress(self, draft: PlanDraft, flow: Flow) -> Command:
        switch, port = draft.net.hosts[flow.dst].port
        match = labelled(flow_match(flow), self._label(flow.dst, draft.net) or 0)
        return self.placer.point(draft, switch, match, program.decap(port))

    def _redirect(self, ip: str, edge: str, uid: int, net: View) -> Iterator[Command]:
        """Install a rule at a moved host's old edge that sends its packets in flight on.

        While this rule lasts, the host's old user id is taken.
        """
        if edge in self._core(net).edges and (action := self._action(Flow(ip, ip), edge, net)):
            match = labelled(Match(), self._core(net).locator(edge, uid))
            rule = Rule(program.TABLE, match, priorities.REDIRECT, action)
            yield Install(edge, expiry.standing(rule, REDIRECT_S))

    def _plan_host_move(self, draft: PlanDraft, flow: Flow) -> Command | None:
        """Return the plan that updates a flow's rules after a host's move, if it needs one."""
        net = draft.net
        start = net.hosts[flow.src].port.switch
        if (action := self._action(flow, start, net)) is None:
            return None
        wanted = [(start, labelled(flow_match(flow), 0), action)]
        if action.name == "encap":
            switch, port = net.hosts[flow.dst].port
            egress = labelled(flow_match(flow), action.args[1])
            wanted.insert(0, (switch, egress, program.decap(port)))
        places = [each[:2] for each in wanted]
        old = [Remove(s, rule) for s, rule in rules_of(flow, net) if (s, rule.match) not in places]
        present = [net.tables[switch].routed.with_match(match) for switch, match in places]
        if old or any(p and p[-1].action != w[2] for p, w in zip(present, wanted, strict=True)):
            ingress = [Remove(start, rule) for rule in present[-1]]
            points = [self.placer.point(draft, *each) for each in wanted]
            move = InOrder([points], otherwise=[*ingress, *old])
            return InOrder([[move], [Update(old, net.basis(*flow), background=True)]])
        return None
