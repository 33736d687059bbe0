"""Routing over tunnels: a flow has one rule, at its ingress, which puts it on a labelled path.

This is the kind of network that Mazu's rule offload and consistent updates need. Like `shortest`,
the app keeps no state: it reads where a flow goes from the rules.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from socket import inet_aton

from tcamlab.controller.app import App
from tcamlab.controller.commands import (
    Command,
    Host,
    InOrder,
    Install,
    PacketIn,
    Port,
    Remove,
    Send,
)
from tcamlab.controller.flows import FLOW_PRIORITY, Flow, flow_match, flow_of
from tcamlab.controller.mazu import consistent
from tcamlab.controller.mazu.engineering import Demand, Resources, Route, engineer
from tcamlab.controller.mazu.offload import Spread, offload, returning
from tcamlab.controller.mazu.supersede import Rewriter, has_spare_room
from tcamlab.controller.routing import labels, underlay
from tcamlab.controller.routing.shortest import UTILISATION_SLACK
from tcamlab.controller.switch.table import TableCopy
from tcamlab.controller.view import View
from tcamlab.core import frames, program
from tcamlab.core.rules import Action, Rule, expiry

_STEP = 2  # between a rule and the one that replaces it, there must be room for a funnel


class TunnelRouting(App):
    def __init__(self, mazu: Collection[str] = ()) -> None:
        self._mazu = mazu

    def on_packets(self, packets: Sequence[PacketIn], net: View) -> Iterator[Command]:
        for switch, _, frame, headers in packets:
            flow = Flow(headers.ipv4_src, headers.ipv4_dst)
            if headers.label > labels.RETURNED and flow.src in net.hosts:
                switch = net.hosts[flow.src].port.switch  # a rule on its way has gone
            host = net.hosts.get(flow.dst)
            if host is None or (path := _usual_path(switch, host, net)) is None:
                continue
            entrance, rules = underlay.tunnel(path, host, net)
            versions = net.tables[switch].default(program.SETTINGS).args[0]
            frame = (
                frames.encapsulate(frame, entrance.args[1], versions)
                if path
                else frames.decapsulate(frame)
            )
            rule = _point(flow, switch, entrance, versions, net)
            yield InOrder([rules, [rule], [Send(switch, entrance.args[0], frame)]])

    def on_topology(self, net: View) -> Iterator[Command]:
        versions = consistent.in_force(net)
        dead = [
            Remove(switch, rule)
            for switch, table in net.tables.items()
            for rule in (table if "ro" in self._mazu and net.is_connected(switch) else ())
            if _is_dead_funnel(switch, rule, net)
        ]
        for switch, funnel in list(dead):
            far = net.cables.get(Port(switch, funnel.action.args[0]))
            if far and net.is_connected(far.switch):
                dead.append(Remove(far.switch, returning(funnel.action.args[1])))
        update = self._reroute(net.flows.all(), net, versions, self._mazu, dead)
        behind = [
            s for s, t in net.tables.items() if t.default(program.SETTINGS).args[0] != versions
        ]
        yield InOrder([consistent.stamp(versions, net) if behind else [], update])

    def on_host(self, host: Host, before: Host | None, net: View) -> Iterator[Command]:
        yield from self._reroute(net.flows.of_host(host.ip), net, consistent.in_force(net), (), [])
        if before and before.port.switch != host.port.switch:
            yield Remove(*underlay.exit_to(before)[:2])

    def on_expired(self, switch: str, rule: Rule, net: View) -> Iterator[Command]:
        if labels.is_funnel(rule) and (far := net.cables.get(Port(switch, rule.action.args[0]))):
            if not any(other.action == rule.action for other in net.tables[switch]):
                yield Remove(far.switch, returning(rule.action.args[1]))
        elif (flow := flow_of(rule)) and net.flows.switches(flow):  # an older rule may show again
            yield from self._reroute([flow], net, consistent.in_force(net), (), [])

    def _reroute(
        self, flows: list[Flow], net: View, versions: int, mazu: Collection[str], dead: list[Remove]
    ) -> list[Command]:
        paths: dict[Flow, Sequence[Port]] = {}
        load: Counter[Hashable] = Counter()
        for flow in flows:
            if flow.src not in net.hosts or flow.dst not in net.hosts:
                continue
            start = net.hosts[flow.src].port.switch
            if (path := _usual_path(start, net.hosts[flow.dst], net)) is None:
                continue
            now = underlay.trace(flow, start, versions, net)
            if now.misses or (now.arrives and len(now.hops) == len(path) + 1):
                load.update(now.hops[:-1])
            else:
                paths[flow] = path
        paths = dict(sorted(paths.items(), key=lambda item: _locality(item[0], net)))
        if paths and "fe" in mazu:
            paths = _engineered(paths, load, net, offloading="ro" in mazu)

        ways: dict[tuple[object, ...], underlay.Tunnel] = {}
        moves: dict[str, dict[Flow, Action]] = defaultdict(dict)
        for flow, chosen in paths.items():
            if (way := (flow.dst, *chosen)) not in ways:
                ways[way] = underlay.tunnel(chosen, net.hosts[flow.dst], net)
            moves[net.hosts[flow.src].port.switch][flow] = ways[way].entrance
        tunnels = list(dict.fromkeys(rule for way in ways.values() for rule in way.rules))
        if not moves:
            return list(dead)
        return [InOrder([tunnels, _update(moves, tunnels, net, versions, mazu, dead)])]


def _update(
    moves: Mapping[str, Mapping[Flow, Action]],
    tunnels: list[Install],
    net: View,
    versions: int,
    mazu: Collection[str],
    dead: list[Remove],
) -> list[Command]:
    """Change the ingress rules: in place, or with new ones that outrank them."""
    version = consistent.next_version(net) if "consistent" in mazu else None
    rewriter = Rewriter(net, "supersede" in mazu)
    commands: list[Command] = []
    retired: list[Command] = list(dead)
    new: dict[str, list[Rule]] = {}
    for switch, actions in moves.items():
        table = net.tables[switch]
        above = {flow: _above(flow, table) for flow in actions}
        priority = max(above.values())
        is_cheaper = table.insert_cost(priority) < table.model.profile.modify.seconds(len(table))
        wants_new = version or "ro" in mazu or ("supersede" in mazu and is_cheaper)
        if not (
            wants_new
            and has_spare_room(table, len(actions))
            and priority < labels.UNDERLAY_PRIORITY
        ):
            commands += [_point(flow, switch, a, versions, net) for flow, a in actions.items()]
            continue
        new[switch] = []
        for flow, action in actions.items():
            match = labels.at_ingress(flow_match(flow))
            old = list(table.overlapping(match))
            # It must outlive the rules that it hides, or they would come back.
            timeout_s = max((rule.idle_timeout_ns for rule in old), default=0) / 1e9 or 60
            rule = expiry.unevictable(Rule(program.TABLE, match, priority, action), timeout_s)
            new[switch].append(version.tag(rule) if version else rule)
            retired += [c for r in old if flow_of(r) == flow for c in rewriter.retire(switch, r)]

    plan = Spread({}, new)
    if "ro" in mazu and new:
        moving, gone = {f for each in moves.values() for f in each}, {each.rule for each in dead}
        plan = offload(
            new,
            _with(tunnels, net.tables),
            net.peer,
            is_spared=lambda rule: flow_of(rule) not in moving,
            is_gone=gone.__contains__,
        )
    if version and new:
        both = {s: [*plan.downstream.get(s, ()), *plan.ingress.get(s, ())] for s in net.tables}
        return [*commands, consistent.one_shot(both, version, net, retired)]
    stages: list[Sequence[Command]]
    stages = [[Install(s, rule) for s in part for rule in part[s]] for part in plan]
    return [InOrder([commands, *stages, retired])]


def _point(flow: Flow, switch: str, action: Action, versions: int, net: View) -> Install:
    """Rewrite the flow's own rule if that is the one in force, or else outrank all others."""
    table = net.tables[switch]
    hit = [rule for _, rule in underlay.trace(flow, switch, versions, net).rules[:1]]
    match = labels.at_ingress(flow_match(flow))
    if hit and flow_of(hit[0]) == flow:
        return Install(switch, hit[0]._replace(action=action), cached=expiry.is_evictable(hit[0]))
    return Install(switch, Rule(program.TABLE, match, _above(flow, table), action), cached=True)


def _above(flow: Flow, table: TableCopy) -> int:
    others = table.overlapping(labels.at_ingress(flow_match(flow)))
    ours = [rule for rule in others if flow_of(rule) or labels.is_funnel(rule)]
    return max((rule.priority + _STEP for rule in ours), default=FLOW_PRIORITY)


def _usual_path(start: str, host: Host, net: View) -> list[Port] | None:
    """One for each pair of switches, so that all their flows share a tunnel."""
    end = host.port.switch
    return net.derived(("tunnel", start, end), lambda: net.path(start, end, f"{start}>{end}"))


def _locality(flow: Flow, net: View) -> tuple[str, str, bytes, bytes]:
    source, target = net.hosts[flow.src].port.switch, net.hosts[flow.dst].port.switch
    return source, target, inet_aton(flow.dst), inet_aton(flow.src)


def _engineered(
    usual: Mapping[Flow, Sequence[Port]], load: Counter[Hashable], net: View, *, offloading: bool
) -> dict[Flow, Sequence[Port]]:
    """The ingress has the same work on any path, so what counts is who would take it over."""
    kinds: dict[tuple[Port, ...], tuple[list[Sequence[Port]], list[Route]]] = {}
    for flow, path in usual.items():
        if tuple(path) not in kinds:
            others = net.paths(*_locality(flow, net)[:2])
            candidates = [path, *(other for other in others if other != path)]
            routes = []
            for each in candidates:
                helpers = [hop.switch for hop in each[1:2]] if offloading else []
                writes = tuple((switch, net.tables[switch].insert_cost(1)) for switch in helpers)
                routes.append(Route(tuple(each), writes, tuple(each[:1])))
            kinds[tuple(path)] = candidates, routes
    demands = [Demand(kinds[tuple(path)][1]) for path in usual.values()]
    chosen = engineer(demands, [0] * len(demands), Resources(load), UTILISATION_SLACK)
    return {flow: kinds[tuple(usual[flow])][0][n] for flow, n in zip(usual, chosen, strict=True)}


def _with(installs: list[Install], tables: Mapping[str, TableCopy]) -> Mapping[str, TableCopy]:
    """The tables as they will be."""
    added: dict[str, list[Rule]] = defaultdict(list)
    for switch, rule, _ in installs:
        if tables[switch].find(rule) != rule:
            added[switch].append(rule)
    return {**tables, **{switch: tables[switch].having(rules) for switch, rules in added.items()}}


def _is_dead_funnel(switch: str, rule: Rule, net: View) -> bool:
    return labels.is_funnel(rule) and net.peer(Port(switch, rule.action.args[0])) is None
