"""Reactive routing: a rule per flow in every switch of a shortest path."""

from collections.abc import Iterator, Sequence
from functools import partial

from tcamlab.controller import priorities
from tcamlab.controller.commands import Command, InOrder, PacketIn, Port, Remove, Send, Update
from tcamlab.controller.flows import Flow, flow_match
from tcamlab.controller.routing.base import RoutingApp, rules_of, unroutable
from tcamlab.controller.routing.parts import Path, PlanDraft
from tcamlab.controller.view.network import View
from tcamlab.core import program

Stages = list[list[Command]]


class ShortestPaths(RoutingApp):
    """The `shortest` routing mode: a rule for each flow in every switch of its path."""

    def on_misses(self, packets: Sequence[PacketIn], net: View) -> Iterator[Command]:
        draft = PlanDraft(net)
        for packet in packets:
            flow = Flow(packet.headers.ipv4_src, packet.headers.ipv4_dst)
            if flow.dst in net.hosts and (route := _route(flow, packet.switch, net)):
                stages, release = self._stages(flow, route, draft), Send(*route[0], packet.frame)
                if len(stages) > 1 and _is_blocked(flow, route, net):
                    yield Update([InOrder([*stages, [release]])], net.basis(flow.dst))
                else:
                    plan = list(self.set_up(stages, release, packet, net))
                    yield Update(plan, net.basis(flow.dst))
            else:
                yield from unroutable(flow, packet.frame, net)

    def set_up(
        self, stages: Stages, release: Send, packet: PacketIn, net: View
    ) -> Iterator[Command]:
        """Install the route, and release the packet once all of it is in place."""
        yield InOrder([*stages, [release]])

    def move(self, flows: Sequence[Flow], draft: PlanDraft) -> Iterator[Command]:
        net = draft.net
        routes = {flow: _route(flow, net.hosts[flow.src].port.switch, net) for flow in flows}
        usual = {flow: route[:-1] for flow, route in routes.items() if route}
        writes, load = partial(self._writes, draft), partial(self.load, flows, net)
        for flow, path in self.chooser.choose(usual, writes, load, net).items():
            move = self._move(flow, [*path, net.hosts[flow.dst].port], draft)
            yield Update([move], net.basis(*flow), [flow])

    def _writes(self, draft: PlanDraft, flow: Flow, path: Path) -> tuple[tuple[str, float], ...]:
        writes, net = [], draft.net
        for switch, port in (*path, net.hosts[flow.dst].port):
            table = net.tables[switch]
            if not (present := table.routed.with_match(flow_match(flow))):
                writes.append((switch, table.insert_cost(priorities.FLOW)))
            elif present[-1].action.args != (port,):
                writes.append((switch, self.placer.change_cost(draft, switch, present[-1])))
        return tuple(writes)

    def _move(self, flow: Flow, route: list[Port], draft: PlanDraft) -> Command:
        net, on_route = draft.net, {hop.switch for hop in route}
        rules = rules_of(flow, net)
        stages = self._stages(flow, route, draft)
        retired = [
            command
            for switch, rule in rules
            if switch not in on_route
            for command in self.placer.retire(draft, switch, rule)
        ]
        # With no room for the new route, let the flow miss, rather than follow the old one.
        move = InOrder(stages, otherwise=[Remove(*each) for each in rules])
        return InOrder([[move], [Update(retired, net.basis(*flow), background=True)]])

    def _stages(self, flow: Flow, route: list[Port], draft: PlanDraft) -> Stages:
        """Return the commands that install a route, in stages that never form a loop.

        A loop needs a rule that strays from the route. If there is one, a switch that packets can
        already reach is changed only when all beyond it is in place, from the far end back.
        """
        net, match = draft.net, flow_match(flow)
        exits = _possible_exits(flow, net)
        reached = set()
        if not exits.issubset(route):
            reached = {hop.switch for hop in (*exits, route[0])}
            reached |= {far.switch for hop in exits if (far := net.cables.get(hop))}
        stages: Stages = [[]]
        for switch, port in reversed(route):
            command = self.placer.point(draft, switch, match, program.forward(port))
            if switch in reached and _installed_port(flow, switch, net) != port:
                stages.append([command])
            else:
                stages[0].append(command)
        return stages


def _route(flow: Flow, start: str, net: View) -> list[Port] | None:
    """Return the flow's installed route from `start` if it is still a shortest, or a new one."""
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


def _is_blocked(flow: Flow, route: list[Port], net: View) -> bool:
    """True if an old rule lies on the route, where a packet would not miss but be led astray."""
    switches = {hop.switch for hop in route}
    return any(hop.switch in switches for hop in _possible_exits(flow, net).difference(route))


def _possible_exits(flow: Flow, net: View) -> set[Port]:
    """Return every port by which a switch may be sending the flow, whichever writes have landed."""
    match, exits = flow_match(flow), set[Port]()
    for switch in net.flows.switches(flow):
        table = net.tables[switch]
        rules = table.routed.with_match(match)
        rules = [*rules, *table.unsettled[match]] if match in table.unsettled else rules[-1:]
        exits.update(Port(switch, rule.action.args[0]) for rule in rules)
    return exits


def _installed_port(flow: Flow, switch: str, net: View) -> int | None:
    present = net.tables[switch].routed.with_match(flow_match(flow))
    return present[-1].action.args[0] if present else None
