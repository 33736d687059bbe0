"""Reactive routing: a rule per flow in every switch of a shortest path.

The app keeps no state. Where a flow goes is read from the rules themselves, so it is the same in
every worker, and after a restart.
"""

from collections.abc import Iterator, Sequence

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
from tcamlab.controller.flows import FLOW_PRIORITY, Flow, flow_match
from tcamlab.controller.view import View
from tcamlab.core import program
from tcamlab.core.rules import Rule


class ShortestPaths(App):
    def on_packets(self, packets: Sequence[PacketIn], net: View) -> Iterator[Command]:
        for packet in packets:
            flow = Flow(packet.headers.ipv4_src, packet.headers.ipv4_dst)
            if flow.dst in net.hosts and (route := self.route(flow, packet.switch, net)):
                yield from self.set_up(flow, route, packet, net)

    def on_topology(self, net: View) -> Iterator[Command]:
        for flow in net.flows.all():
            yield from self._repair(flow, net)

    def on_host(self, host: Host, before: Host | None, net: View) -> Iterator[Command]:
        for flow in net.flows.of_host(host.ip):
            yield from self._repair(flow, net)

    def set_up(
        self, flow: Flow, route: list[Port], packet: PacketIn, net: View
    ) -> Iterator[Command]:
        """Install the route, and release the packet once all of it is in place."""
        rules = [self.point(flow, hop, net) for hop in reversed(route)]
        yield InOrder([rules, [Send(*route[0], packet.frame)]])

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

    def point(self, flow: Flow, hop: Port, net: View) -> Command:
        """Make a switch send the flow out of a port."""
        present = net.tables[hop.switch].with_match(flow_match(flow))
        priority = present[-1].priority if present else FLOW_PRIORITY
        rule = Rule(program.TABLE, flow_match(flow), priority, program.forward(hop.number))
        return Install(hop.switch, rule, cached=True)

    def retire(self, switch: str, rule: Rule, net: View) -> Iterator[Command]:
        """Be rid of a rule that traffic no longer reaches."""
        yield Remove(switch, rule)

    def _repair(self, flow: Flow, net: View) -> Iterator[Command]:
        if flow.src not in net.hosts or flow.dst not in net.hosts:
            return
        route = self.route(flow, net.hosts[flow.src].port.switch, net)
        if route is None:
            return  # cut off; its rules serve again if the link returns, or else expire
        installed = {hop: _installed_port(flow, hop.switch, net) for hop in route}
        turned = [hop for hop in route if installed[hop] not in (None, hop.number)]
        on_route = {hop.switch for hop in route}
        holders = [switch for switch in net.flows.switches(flow) if net.is_connected(switch)]
        if not turned and (None not in installed.values() or on_route.issuperset(holders)):
            return
        rules = [(s, rule) for s in holders for rule in net.tables[s].with_match(flow_match(flow))]
        # New switches first, then each turn from the far end back: no packet loops on the way.
        stages = [
            [self.point(flow, hop, net) for hop in route if installed[hop] is None],
            *([self.point(flow, hop, net)] for hop in reversed(turned)),
            [c for s, rule in rules if s not in on_route for c in self.retire(s, rule, net)],
        ]
        # With no room for the new route, let the flow miss, rather than follow the old one.
        yield InOrder(stages, otherwise=[Remove(switch, rule) for switch, rule in rules])


def _installed_port(flow: Flow, switch: str, net: View) -> int | None:
    present = net.tables[switch].with_match(flow_match(flow))
    return present[-1].action.args[0] if present and present[-1].action.args else None
