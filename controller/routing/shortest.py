"""Reactive routing: a rule per flow in every switch of a shortest path.

The app keeps no state. Where a flow goes is read from the rules themselves, so it is the same in
every worker, and after a restart.
"""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence

from tcamlab.controller.app import App
from tcamlab.controller.commands import Command, Host, InOrder, PacketIn, Port, Remove, Send
from tcamlab.controller.flows import FLOW_PRIORITY, Flow, flow_match
from tcamlab.controller.mazu.engineering import Demand, Resources, Route, engineer
from tcamlab.controller.mazu.supersede import Rewriter
from tcamlab.controller.view import View
from tcamlab.core import program
from tcamlab.core.rules import Op

UTILISATION_SLACK = 0.25
"""With flow engineering, the busiest link may carry this much more than it would without."""


class ShortestPaths(App):
    def __init__(self, mazu: Collection[str] = ()) -> None:
        self._mazu = mazu

    def on_packets(self, packets: Sequence[PacketIn], net: View) -> Iterator[Command]:
        rewriter = self._rewriter(net)
        for packet in packets:
            flow = Flow(packet.headers.ipv4_src, packet.headers.ipv4_dst)
            if flow.dst in net.hosts and (route := self.route(flow, packet.switch, net)):
                rules = [_point(flow, hop, rewriter) for hop in reversed(route)]
                yield from self.set_up(rules, Send(*route[0], packet.frame), packet, net)

    def on_topology(self, net: View) -> Iterator[Command]:
        return self._repair(net.flows.all(), net)

    def on_host(self, host: Host, before: Host | None, net: View) -> Iterator[Command]:
        return self._repair(net.flows.of_host(host.ip), net)

    def set_up(
        self, rules: list[Command], release: Send, packet: PacketIn, net: View
    ) -> Iterator[Command]:
        """Install the route, and release the packet once all of it is in place."""
        yield InOrder([rules, [release]])

    def route(self, flow: Flow, start: str, net: View) -> list[Port] | None:
        """The flow's installed route from `start` if that is still a shortest one, or a new one."""
        end = net.hosts[flow.dst].port
        distances = net.distances(end.switch)
        if start not in distances:
            return None
        route = []
        while start != end.switch:
            port = _installed_port(flow, start, net)
            after = net.neighbours(start).get(port or 0)
            if port is None or after is None or distances[after] >= distances[start]:
                break
            route.append(Port(start, port))
            start = after
        return [*route, *(net.path(start, end.switch, flow.src + flow.dst) or ()), end]

    def _rewriter(self, net: View) -> Rewriter:
        return Rewriter(net, "supersede" in self._mazu)

    def _repair(self, flows: list[Flow], net: View) -> Iterator[Command]:
        moving: dict[Flow, list[Port]] = {}
        load: Counter[Hashable] = Counter()
        for flow in flows:
            if flow.src in net.hosts and flow.dst in net.hosts:
                # One that is cut off keeps its rules: they serve if the link returns, or expire.
                route = self.route(flow, net.hosts[flow.src].port.switch, net)
                if route and _must_move(flow, route, net):
                    moving[flow] = route
                elif route:
                    load.update(route[:-1])
        if moving and "fe" in self._mazu:
            moving = _engineered(moving, load, net)
        rewriter = self._rewriter(net)
        for flow, route in moving.items():
            yield _move(flow, route, net, rewriter)


def _must_move(flow: Flow, route: list[Port], net: View) -> bool:
    """Not a flow that has only lost a rule to its timeout: its next packet will ask for that."""
    installed = [_installed_port(flow, hop.switch, net) for hop in route]
    if any(port not in (None, hop.number) for hop, port in zip(route, installed, strict=True)):
        return True
    on_route = {hop.switch for hop in route}
    return None in installed and not on_route.issuperset(_holders(flow, net))


def _move(flow: Flow, route: list[Port], net: View, rewriter: Rewriter) -> Command:
    installed = {hop: _installed_port(flow, hop.switch, net) for hop in route}
    turned = [hop for hop in route if installed[hop] not in (None, hop.number)]
    on_route, match = {hop.switch for hop in route}, flow_match(flow)
    rules = [(s, rule) for s in _holders(flow, net) for rule in net.tables[s].with_match(match)]
    # New switches first, then each turn from the far end back: no packet loops on the way.
    stages = [
        [_point(flow, hop, rewriter) for hop in route if installed[hop] is None],
        *([_point(flow, hop, rewriter)] for hop in reversed(turned)),
        [c for s, rule in rules if s not in on_route for c in rewriter.retire(s, rule)],
    ]
    # With no room for the new route, let the flow miss, rather than follow the old one.
    return InOrder(stages, otherwise=[Remove(switch, rule) for switch, rule in rules])


def _engineered(
    usual: dict[Flow, list[Port]], load: Counter[Hashable], net: View
) -> dict[Flow, list[Port]]:
    def cost(flow: Flow, switch: str) -> float:
        table = net.tables[switch]
        present = table.with_match(flow_match(flow))
        return (
            table.model.cost(Op.MODIFY, present[-1])
            if present
            else table.insert_cost(FLOW_PRIORITY)
        )

    candidates, demands = [], []
    for flow, route in usual.items():
        others = ([*path, route[-1]] for path in net.paths(route[0].switch, route[-1].switch))
        candidates.append([route, *(other for other in others if other != route)])
        routes = []
        for each in candidates[-1]:
            changed = (s for s, port in each if _installed_port(flow, s, net) != port)
            routes.append(Route(tuple(each[:-1]), tuple((s, cost(flow, s)) for s in changed)))
        demands.append(Demand(routes))
    resources = Resources(load, room={switch: table.room for switch, table in net.tables.items()})
    chosen = engineer(demands, [0] * len(demands), resources, UTILISATION_SLACK)
    return {flow: each[n] for flow, each, n in zip(usual, candidates, chosen, strict=True)}


def _point(flow: Flow, hop: Port, rewriter: Rewriter) -> Command:
    return rewriter.point(hop.switch, flow_match(flow), program.forward(hop.number))


def _holders(flow: Flow, net: View) -> list[str]:
    return [switch for switch in net.flows.switches(flow) if net.is_connected(switch)]


def _installed_port(flow: Flow, switch: str, net: View) -> int | None:
    present = net.tables[switch].with_match(flow_match(flow))
    return present[-1].action.args[0] if present and present[-1].action.args else None
