"""Routing over tunnels: a flow has one rule, at its ingress, which puts it on a labelled path.

This is the kind of network that Mazu's rule offload and consistent updates need.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from socket import inet_aton

from tcamlab.controller import priorities
from tcamlab.controller.commands import (
    Command,
    Host,
    InOrder,
    Install,
    PacketIn,
    Port,
    Remove,
    Send,
    Update,
)
from tcamlab.controller.flows import Flow, flow_match, flow_of
from tcamlab.controller.routing import labels, underlay
from tcamlab.controller.routing.base import RoutingApp, force_miss, rules_of, unroutable
from tcamlab.controller.routing.parts import Path, PlanDraft, ceiling, new_rule
from tcamlab.controller.routing.underlay import Tunnel
from tcamlab.controller.view.network import View, spread_hash
from tcamlab.core import frames
from tcamlab.core.rules import Action, Match, Rule, expiry

_PRIORITY_STEP = 2  # between a rule and the one that replaces it, there must be room for a funnel
_REPLACEMENT_S = 60.0


class TunnelRouting(RoutingApp):
    """The `tunnels` routing mode: one rule for each flow, at its ingress, which enters a tunnel."""

    def on_misses(self, packets: Sequence[PacketIn], net: View) -> Iterator[Command]:
        draft = PlanDraft(net)
        for switch, _, frame, headers in packets:
            flow = Flow(headers.ipv4_src, headers.ipv4_dst)
            if headers.label > labels.RETURNED and flow.src in net.hosts:
                switch = net.hosts[flow.src].port.switch  # a rule on its way has gone
            if flow.dst not in net.hosts or (path := _usual_path(flow, switch, net)) is None:
                yield from unroutable(flow, frame, net)
                continue
            entrance, rules = underlay.tunnel(path, net.hosts[flow.dst], net)
            frame = (
                frames.encapsulate(frame, entrance.args[1], underlay.versions(switch, net))
                if path
                else frames.decapsulate(frame)
            )
            rule = self._point(draft, flow, switch, entrance)
            setup = InOrder([[*rules, rule], [Send(switch, entrance.args[0], frame)]])
            yield Update([setup], net.basis(flow.dst))

    def on_topology(self, net: View) -> Iterator[Command]:
        yield from super().on_topology(net)
        for switch in filter(net.is_connected, net.tables):
            for rule in net.tables[switch].routed:
                if _is_dead_funnel(switch, rule, net):
                    yield Update([Remove(switch, rule)], net.basis())

    def on_host(self, host: Host, before: Host | None, net: View) -> Iterator[Command]:
        yield from super().on_host(host, before, net)
        if before and before.port.switch != host.port.switch:
            yield Update([Remove(*underlay.exit_to(before, net)[:2])], net.basis(host.ip))

    def on_expired(self, switch: str, rule: Rule, net: View) -> Iterator[Command]:
        """Make a flow miss if losing this rule has uncovered an older one that leads nowhere."""
        flow = flow_of(rule)
        if flow and flow.src in net.hosts and flow.dst in net.hosts and net.flows.switches(flow):
            now = underlay.walk(flow, net.hosts[flow.src].port.switch, net)
            if not (now.misses or now.arrives):
                yield Update(force_miss(flow, net), net.basis(*flow))

    on_evicted = on_expired

    def move(self, flows: Sequence[Flow], draft: PlanDraft) -> Iterator[Command]:
        net = draft.net
        # Neighbouring addresses together, so that they are given one path and share a funnel.
        usual = {
            flow: _usual_path(flow, net.hosts[flow.src].port.switch, net) or []
            for flow in sorted(flows, key=lambda flow: _locality_key(flow, net))
        }
        load = partial(self.load, flows, net)
        chosen = self.chooser.choose(usual, partial(self._writes, net), load, net)
        return self._move({flow: chosen[flow] for flow in flows}, draft)

    def _writes(self, net: View, flow: Flow, path: Path) -> tuple[tuple[str, float], ...]:
        """Return the switches of a path that could take an offloaded rule, with an insert's cost.

        The ingress has the same work on any path, so only these tell paths apart.
        """
        helpers = self.placer.helpers(path)
        return tuple((s, net.tables[s].insert_cost(priorities.FALLBACK)) for s in helpers)

    def _move(self, paths: Mapping[Flow, Path], draft: PlanDraft) -> Iterator[Command]:
        net = draft.net
        ways: dict[tuple[object, ...], Tunnel] = {}
        moves: dict[str, dict[Flow, Tunnel]] = defaultdict(dict)
        for flow, path in paths.items():
            if (way := (flow.dst, *path)) not in ways:
                ways[way] = underlay.tunnel(path, net.hosts[flow.dst], net)
            moves[net.hosts[flow.src].port.switch][flow] = ways[way]
        new = {s: rules for s in moves if (rules := _replacements(draft, s, moves[s]))}
        spread = self.placer.spread(
            draft, new, partial(self._cost, draft), _tunnel_rules(ways.values())
        )
        for switch, rest in moves.items():
            if placed := spread.get(switch):
                ready = [
                    *_tunnel_rules(rest.pop(flow) for flow in placed.flows),
                    *placed.downstream,
                ]
                last = self._retire(draft, switch, placed.flows)
                yield _update(InOrder([ready, placed.ingress, [last]]), placed.flows, net)
            elif switch in new:
                fresh, last = list(new[switch].values()), self._retire(draft, switch, rest)
                if plan := self.commit.staged(
                    draft, switch, fresh, _tunnel_rules(rest.values()), last
                ):
                    yield _update(plan, list(rest), net)
                    continue
            for flow, tunnel in rest.items():
                # A flow that is down has nothing to lose by entering an unfinished tunnel.
                turn = self._point(draft, flow, switch, tunnel.entrance)
                stages: list[list[Command]] = (
                    [[*tunnel.rules, turn]] if draft.is_down else [[*tunnel.rules], [turn]]
                )
                yield _update(InOrder(stages), [flow], net)

    def _retire(self, draft: PlanDraft, switch: str, flows: Iterable[Flow]) -> Command:
        """Return a background `Update` that retires these flows' present rules in this switch."""
        retired = [
            command
            for flow in flows
            for holder, rule in rules_of(flow, draft.net)
            if holder == switch
            for command in self.placer.retire(draft, switch, rule)
        ]
        return Update(retired, draft.net.basis(), background=True)

    def _point(self, draft: PlanDraft, flow: Flow, switch: str, action: Action) -> Command:
        """Return the command that gives a flow's packets this action at a switch.

        It changes the flow's own rule if that is the one in force, or else outranks all others.
        """
        hit = underlay.rule_hit(flow, switch, draft.net)
        if hit and flow_of(hit) == flow:
            return self.placer.point(draft, switch, hit.match, action)
        priority = _priority_above(flow, switch, draft.net, step=1)
        return Install(switch, new_rule(_match(flow), action, priority), cached=True)

    def _cost(self, draft: PlanDraft, flow: Flow, switch: str) -> float:
        """Return the seconds that `_point` would take the switch."""
        hit = underlay.rule_hit(flow, switch, draft.net)
        if hit and flow_of(hit) == flow:
            return self.placer.change_cost(draft, switch, hit)
        return draft.net.tables[switch].insert_cost(
            _priority_above(flow, switch, draft.net, step=1)
        )


def _update(plan: Command, flows: Sequence[Flow], net: View) -> Update:
    return Update([plan], net.basis(*{address for flow in flows for address in flow}), flows)


def _tunnel_rules(tunnels: Iterable[Tunnel]) -> list[Install]:
    return list(dict.fromkeys(rule for tunnel in tunnels for rule in tunnel.rules))


def _replacements(draft: PlanDraft, switch: str, moves: Mapping[Flow, Tunnel]) -> dict[Flow, Rule]:
    """Return new rules that outrank the flows' present ones, or none if the table has no place."""
    net = draft.net
    priority = max(_priority_above(flow, switch, net, _PRIORITY_STEP) for flow in moves)
    if not draft.has_spare_room(switch, len(moves)) or any(
        priority > ceiling(net, switch, _match(flow)) for flow in moves
    ):
        return {}
    rules = {}
    for flow, tunnel in moves.items():
        # It must outlive the rules that it hides, or they would come back.
        old = net.tables[switch].routed.overlapping(_match(flow))
        seconds = max((rule.idle_timeout_ns for rule in old), default=0) / 1e9 or _REPLACEMENT_S
        rules[flow] = expiry.standing(new_rule(_match(flow), tunnel.entrance, priority), seconds)
    return rules


def _match(flow: Flow) -> Match:
    return labels.at_ingress(flow_match(flow))


def _priority_above(flow: Flow, switch: str, net: View, step: int) -> int:
    """Return a priority `step` above all of routing's rules that overlap the flow's."""
    ours = net.tables[switch].routed.overlapping(_match(flow))
    return max((priorities.FLOW, *(rule.priority + step for rule in ours)))


def _usual_path(flow: Flow, switch: str, net: View) -> list[Port] | None:
    """Return the flow's default shortest path from this switch, or None if there is none.

    Hosts take turns among the equal paths that lead to them. So all are used, and the flows to one
    host still share a tunnel and a funnel. With too few hosts, their senders take turns too.
    """
    end = net.hosts[flow.dst].port.switch
    if switch not in net.distances(end):
        return None
    source, target = (int.from_bytes(inet_aton(address)) for address in flow)
    hosts = (
        net.derived(
            "host ports", lambda: Counter(p.switch for p, far in net.cables.items() if not far)
        )[end]
        or 1
    )
    turn = target + spread_hash(switch)
    path, paths = _nth_path(switch, end, turn, net)
    return path if paths <= hosts else _nth_path(switch, end, turn + source * hosts, net)[0]


def _nth_path(switch: str, end: str, turn: int, net: View) -> tuple[list[Port], int]:
    """Return the shortest path numbered `turn`, and how many paths it was chosen from."""
    path, paths = [], 1
    while switch != end:
        ways = net.ways(switch, end)
        path.append(Port(switch, ways[turn // paths % len(ways)]))
        switch, paths = net.neighbours(switch)[path[-1].number], paths * len(ways)
    return path, paths


def _locality_key(flow: Flow, net: View) -> tuple[str, str, bytes, bytes]:
    source, target = net.hosts[flow.src].port.switch, net.hosts[flow.dst].port.switch
    return source, target, inet_aton(flow.dst), inet_aton(flow.src)


def _is_dead_funnel(switch: str, rule: Rule, net: View) -> bool:
    """True if the rule is a funnel whose link does not work."""
    return labels.is_funnel(rule) and net.peer(Port(switch, rule.action.args[0])) is None
