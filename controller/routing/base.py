"""The base class of the routing apps, which repairs the flows that carry traffic first.

A table is mostly the rules of finished flows, and rewriting one can take tens of milliseconds. So
routing first reads the counters of the flows concerned, which takes a fraction of that.

| A flow that is | With traffic | Finished |
|---|---|---|
| Down | Is moved at once, busiest first | Loses its first rule, in the background |
| On a longer path than it need be | Is moved in the background | Is left to expire |

A flow that was wrongly thought finished misses, and is set up as a new one is.
"""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from enum import Enum, auto

from tcamlab.controller.app import BuiltIn
from tcamlab.controller.commands import Command, Discard, Host, Measure, PacketIn, Remove, Update
from tcamlab.controller.flows import Flow, FlowActivity, flow_match, flow_of
from tcamlab.controller.routing import underlay
from tcamlab.controller.routing.hosts import is_routed
from tcamlab.controller.routing.parts import PlanDraft, RoutingParts
from tcamlab.controller.view.network import View
from tcamlab.core.rules import Op, Rule

_WORTH_A_READ_S = 0.0005
"""Where a rule is changed more quickly than this, it is quicker not to read its counters first."""


class RouteState(Enum):
    """The state of a flow's installed route: fine, down, or longer than it need be."""

    FINE = auto()
    """Needs no repair. A flow that is cut off keeps its rules, to expire or serve again."""
    DOWN = auto()
    LONGER_PATH = auto()


class RoutingApp(BuiltIn, ABC):
    """An app that sets up flows when they miss, and repairs them when links or hosts change.

    It keeps no state. Where a flow goes is read from routing's own rules, so it is the same in
    every worker, and after a restart. Its plans are `Update`s.
    """

    def __init__(self, parts: RoutingParts) -> None:
        self.chooser, self.placer, self.commit = parts

    @abstractmethod
    def move(self, flows: Sequence[Flow], draft: PlanDraft) -> Iterable[Command]:
        """Return the commands that put these flows on shortest paths, the first flow soonest."""

    @abstractmethod
    def on_misses(self, packets: Sequence[PacketIn], net: View) -> Iterable[Command]:
        """Return the commands that set up the flows of these packets."""

    def on_packets(self, packets: Sequence[PacketIn], net: View) -> Iterable[Command]:
        return self.on_misses([each for each in packets if not is_routed(each.headers, net)], net)

    def condition(self, flow: Flow, net: View) -> RouteState:
        """Return the state of a flow's route, by following its installed rules."""
        start, end = (net.hosts[address].port.switch for address in flow)
        now = underlay.walk(flow, start, net)
        if now.misses or (now.arrives and len(now.hops) == net.distances(end)[start] + 1):
            return RouteState.FINE  # after a miss, its packet will ask for what it needs
        return RouteState.LONGER_PATH if now.arrives else RouteState.DOWN

    def on_topology(self, net: View) -> Iterable[Command]:
        return self._repair(net.flows.all(), net)

    def on_host(self, host: Host, before: Host | None, net: View) -> Iterable[Command]:
        flows = net.flows.of_host(host.ip)
        if before and len({frozenset(flow) for flow in flows}) == 1:
            # One conversation has nothing to go ahead of, so both directions are moved at once.
            return self.move(
                [flow for flow in flows if _can_route(flow, net)], PlanDraft(net, is_down=True)
            )
        return self._repair(flows, net)

    def on_measured(
        self, activity: Mapping[Flow, FlowActivity | None], net: View
    ) -> Iterator[Command]:
        """Repair flows according to their counters, busiest first.

        A flow's activity is None if the switch did not report it, and then the flow may be live.
        """

        def busiest_first(flow: Flow) -> tuple[float, float]:
            seen = activity[flow]
            if seen is None:
                return 0, 0
            return (-seen.packets / (seen.age_s or 1) if seen.is_live else 0), seen.idle_s

        live: dict[RouteState, list[Flow]] = defaultdict(list)
        finished = []
        for flow in sorted(activity, key=busiest_first):
            condition, seen = self._condition_to_repair(flow, net), activity[flow]
            if seen is None or seen.is_live:
                live[condition].append(flow)
            elif condition is RouteState.DOWN:
                finished.append(flow)
        if flows := live[RouteState.DOWN]:
            yield from self.move(flows, PlanDraft(net, is_down=True))
        for flow in finished:
            yield Update(force_miss(flow, net), net.basis(*flow), [flow], background=True)
        if flows := live[RouteState.LONGER_PATH]:
            yield Update(list(self.move(flows, PlanDraft(net))), net.basis(), background=True)

    def load(self, moving: Iterable[Flow], net: View) -> Counter[Hashable]:
        """Count the flows that leave by each port, apart from those that are `moving`."""
        load: Counter[Hashable] = Counter()
        for flow in set(net.flows.all()).difference(moving):
            if flow.src in net.hosts and flow.dst in net.hosts:
                load.update(underlay.walk(flow, net.hosts[flow.src].port.switch, net).hops[:-1])
        return load

    def _repair(self, flows: Sequence[Flow], net: View) -> Iterator[Command]:
        """Repair the flows that need it, first reading their counters where modifies are slow."""
        unmeasured: dict[Flow, FlowActivity | None] = {}
        to_measure: dict[tuple[str, bool], dict[Flow, Rule]] = defaultdict(dict)
        for flow in flows:
            if (condition := self._condition_to_repair(flow, net)) is RouteState.FINE:
                continue
            rules = rules_of(flow, net)
            if any(net.tables[s].model.cost(Op.MODIFY, r) > _WORTH_A_READ_S for s, r in rules):
                start = net.hosts[flow.src].port.switch
                switch, rule = (
                    _own_rules_hit(flow, net) or [r for r in rules if r[0] != start] or rules
                )[0]
                to_measure[switch, condition is RouteState.LONGER_PATH][flow] = rule
            else:
                unmeasured[flow] = None
        yield from self.on_measured(unmeasured, net)
        for (switch, background), counted_rules in to_measure.items():
            yield Update(
                [Measure(switch, counted_rules)], net.basis(), list(counted_rules), background
            )

    def _condition_to_repair(self, flow: Flow, net: View) -> RouteState:
        """Return a flow's condition, or `FINE` if it is being repaired or cannot be routed."""
        is_repairable = _can_route(flow, net) and not net.is_repairing(flow)
        return self.condition(flow, net) if is_repairable else RouteState.FINE


def unroutable(flow: Flow, frame: bytes, net: View) -> list[Command]:
    """Return the command that counts a packet with no route as dropped, if its host is known.

    `HostTracker` delivers what is for a host that we do not know.
    """
    return [Discard("no_route", frame)] if flow.dst in net.hosts else []


def rules_of(flow: Flow, net: View) -> list[tuple[str, Rule]]:
    """Return routing's rules for a flow in the connected switches, lowest priority first.

    That is the order in which to remove them.
    """
    found = [
        (switch, rule)
        for switch in filter(net.is_connected, net.flows.switches(flow))
        for rule in net.tables[switch].routed.overlapping(flow_match(flow))
        if flow_of(rule) == flow
    ]
    return sorted(found, key=lambda each: each[1].priority)


def force_miss(flow: Flow, net: View) -> list[Command]:
    """Return the fewest removals that bring the flow's next packet to the controller."""
    switches = {
        net.hosts[flow.src].port.switch,
        *(switch for switch, _ in _own_rules_hit(flow, net)[:1]),
    }
    return [Remove(switch, rule) for switch, rule in rules_of(flow, net) if switch in switches]


def _own_rules_hit(flow: Flow, net: View) -> list[tuple[str, Rule]]:
    """Return the flow's own rules that its packets hit, in order, each with its switch."""
    rules = underlay.walk(flow, net.hosts[flow.src].port.switch, net).rules
    return [(switch, rule) for switch, rule in rules if flow_of(rule) == flow]


def _can_route(flow: Flow, net: View) -> bool:
    source, target = net.hosts.get(flow.src), net.hosts.get(flow.dst)
    return bool(source and target and source.port.switch in net.distances(target.port.switch))
