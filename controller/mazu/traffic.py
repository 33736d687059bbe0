"""Traffic engineering as an app: two-level (section 7.2.2), and MicroTE's (section 7.2.3).

`TrafficEngineering` turns a traffic matrix into a `Steer`. The paper's experiments hand it theirs.
The two apps measure one each second, and run beside routing, which carries whatever they leave.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from ipaddress import IPv4Address, IPv4Network, collapse_addresses
from typing import NamedTuple

from tcamlab.controller import priorities
from tcamlab.controller.app import BuiltIn
from tcamlab.controller.commands import Command, Host, Port
from tcamlab.controller.flows import Flow, FlowActivity, flow_match
from tcamlab.controller.mazu.choices import along
from tcamlab.controller.mazu.engineering import Demand, Resources, Route, balance, loads
from tcamlab.controller.mazu.rates import Rates
from tcamlab.controller.routing import underlay
from tcamlab.controller.steer import Bundle, Steer, SteerContext, TunnelPath
from tcamlab.controller.view.network import View, hops_to
from tcamlab.core import program
from tcamlab.core.frames import TYPE_IPV4
from tcamlab.core.rules import Match

_MOVE_THRESHOLD = 0.9
"""Traffic moves only if the busiest link concerned falls below this share of its present load."""
_HEAVY_SHARE = 0.1
"""A flow is heavy if it has at least this share of the busiest flow's rate."""


class TrafficEngineering(BuiltIn):
    """Chooses paths for bundles of known size, and returns them as a consistent `Steer`."""

    owner = "traffic-engineering"

    def __init__(self, *, engineers: bool, offloads: bool) -> None:
        self._engineers = engineers
        self._offloads = offloads

    def steer(self, bulk: Sequence[Bundle], urgent: Sequence[Bundle], mesh: SteerContext) -> Steer:
        """Return the `Steer` that places bulk traffic, and then urgent traffic.

        Bulk traffic goes where links are least used. Urgent traffic then takes the shortest of its
        ways that has room. Both give their paths as `TunnelPath`s.
        """
        demands = _demands(bulk)
        chosen = balance(demands, Resources(mesh.load, mesh.capacity))
        load = loads(demands, chosen, mesh.load)
        bundles = [each._replace(usual=n) for each, n in zip(bulk, chosen, strict=True)]
        bundles += _on_shortest_ways(urgent, load, mesh.capacity)
        return Steer(bundles, self._engineers, self._offloads, True, mesh)


class _Group(NamedTuple):
    """Flows from one switch to one host."""

    flows: Sequence[Flow]
    matches: tuple[Match, ...]
    priority: int = priorities.STEERED_FLOW
    is_urgent: bool = False


class _MeasuringApp(TrafficEngineering, ABC):
    """Traffic engineering that measures the flows' rates each second, and steers by them."""

    tick_s = 1
    _steers_all = True
    """Whether it steers every group, or only those that must leave the path routing gave them."""

    def __init__(self, *, engineers: bool, offloads: bool) -> None:
        super().__init__(engineers=engineers, offloads=offloads)
        self._rates = Rates()
        self._steered: set[Flow] = set()

    @abstractmethod
    def groups(self, rates: Mapping[Flow, float], net: View) -> Iterable[_Group]:
        """Return the flows that the app would engineer, in groups that each take one path."""

    def on_tick(self, net: View) -> Iterable[Command]:
        return self._rates.ask({*net.flows.all(), *self._steered}, net)

    def on_measured(self, activity: Mapping[Flow, FlowActivity | None], net: View) -> list[Command]:
        return [self._plan(net)] if self._rates.take(activity, net.now) else []

    def on_topology(self, net: View) -> list[Command]:
        return [self._plan(net)]

    def on_host(self, host: Host, before: Host | None, net: View) -> list[Command]:
        return [self._plan(net)] if before else []

    def _plan(self, net: View) -> Steer:
        walks = {
            flow: underlay.walk(flow, net.hosts[flow.src].port.switch, net, every_owner=True)
            for flow in self._rates.known
            if flow.src in net.hosts and flow.dst in net.hosts
        }
        rates = {f: self._rates.known[f] for f in walks if f in self._steered or walks[f].arrives}
        held: dict[_Group, Bundle] = {}
        cut: set[_Group] = set()
        for group in self.groups(rates, net):
            flow = next(each for each in group.flows if each in rates)
            if ways := _ways(flow, net):
                now = _present_way(walks[flow], net)
                cut |= set() if now else {group}
                ways = list(dict.fromkeys([now or ways[0], *ways]))
                size = math.fsum(rates.pop(each, 0) for each in group.flows)
                held[group] = Bundle(group.matches, ways, size, group.priority)
        load: dict[Hashable, float] = defaultdict(float)
        for flow, rate in rates.items():
            for hop in walks[flow].hops[:-1]:
                load[hop] += rate

        if cut:  # restoring groups that are cut off is urgent, so nothing else moves with them
            held = {g: b if g in cut else b._replace(paths=b.paths[:1]) for g, b in held.items()}
        groups = sorted(held, key=lambda group: group.is_urgent)
        bulk, urgent = ([held[g] for g in groups if g.is_urgent == each] for each in (False, True))
        steer = self.steer(bulk, urgent, SteerContext(load))
        if not (cut or _is_better(steer.bundles, bulk + urgent, load)):
            steer = steer._replace(bundles=bulk + urgent, engineer=False)
        kept = {
            group: bundle
            for group, bundle in zip(groups, steer.bundles, strict=True)
            if self._steers_all or bundle.usual or group.flows[0] in self._steered
        }
        self._steered = {flow for group in kept for flow in group.flows}
        return steer._replace(bundles=list(kept.values()))


class MicroTe(_MeasuringApp):
    """The `microte` app, which gives heavy flows paths of their own."""

    _steers_all = False

    def groups(self, rates: Mapping[Flow, float], net: View) -> list[_Group]:
        least = _HEAVY_SHARE * max(rates.values(), default=0)
        return [_Group((flow,), (flow_match(flow),)) for flow in rates if rates[flow] >= least]


class TwoLevel(_MeasuringApp):
    """The `two-level` app, which steers urgent flows one by one and the rest in bulk.

    Flows to some addresses are urgent, and have a rule each. The rest have wide rules: for all the
    hosts of a switch, to one other host.
    """

    def __init__(self, urgent: Sequence[IPv4Network], *, engineers: bool, offloads: bool) -> None:
        super().__init__(engineers=engineers, offloads=offloads)
        self._urgent = urgent

    def groups(self, rates: Mapping[Flow, float], net: View) -> Iterator[_Group]:
        hosts: dict[str, list[str]] = defaultdict(list)
        for ip, host in net.hosts.items():
            hosts[host.port.switch].append(ip)
        wide: dict[tuple[str, str], None] = {}
        for flow in list(rates):
            if any(IPv4Address(flow.dst) in prefix for prefix in self._urgent):
                yield _Group((flow,), (flow_match(flow),), is_urgent=True)
            else:
                wide[net.hosts[flow.src].port.switch, flow.dst] = None
        for switch, target in wide:
            matches = tuple(
                program.rule(
                    program.DROP, ether_type=TYPE_IPV4, ipv4_src=str(p), ipv4_dst=target
                ).match
                for p in collapse_addresses(map(IPv4Network, hosts[switch]))
            )
            flows = tuple(Flow(source, target) for source in hosts[switch])
            yield _Group(flows, matches, priorities.STEERED_BULK)


def _demands(bundles: Sequence[Bundle]) -> list[Demand]:
    return [Demand([Route(way.links, ()) for way in each.paths], each.size) for each in bundles]


def _on_shortest_ways(
    bundles: Iterable[Bundle], load: dict[Hashable, float], capacity: Mapping[Hashable, float]
) -> Iterator[Bundle]:
    """Yield each bundle on its shortest way that has room, and add its size to `load`.

    Flow engineering is left only the ways that are as short as the one chosen.
    """
    by_length: dict[int, list[list[TunnelPath]]] = {}

    def use(way: TunnelPath) -> float:
        return max([(load[x] + bundle.size) / capacity.get(x, 1) for x in way.links] or [0])

    for bundle in bundles:
        if id(bundle.paths) not in by_length:
            lengths = sorted({len(way.links) for way in bundle.paths})
            by_length[id(bundle.paths)] = [
                [w for w in bundle.paths if len(w.links) == n] for n in lengths
            ]
        tiers = by_length[id(bundle.paths)]
        for ways in (*tiers, tiers[0]):  # with no room anywhere, the shortest after all
            best = min(ways, key=use)
            if not capacity or use(best) <= 1:
                break
        for link in best.links:
            load[link] += bundle.size
        yield Bundle(bundle.match, ways, bundle.size, bundle.priority, ways.index(best))


def _is_better(
    new: Sequence[Bundle], old: Sequence[Bundle], rest: Mapping[Hashable, float]
) -> bool:
    """True if the new paths clearly relieve the busiest of the links whose load they change."""
    after, before = (loads(_demands(x), [each.usual for each in x], rest) for x in (new, old))
    changed = [x for x in {*after, *before} if not math.isclose(after[x], before[x])]
    return bool(changed) and max(after[x] for x in changed) < _MOVE_THRESHOLD * max(
        before[x] for x in changed
    )


def _present_way(walk: underlay.Walk, net: View) -> TunnelPath | None:
    """Return the way that a flow takes now, or None if it does not arrive or repeats a switch."""
    is_simple = len({hop.switch for hop in walk.hops}) == len(walk.hops)
    return along(walk.hops, net) if walk.arrives and is_simple else None


def _ways(flow: Flow, net: View) -> list[TunnelPath]:
    """Return a flow's candidate ways: some shortest paths, and the shortest by each other port.

    A flow within one switch has none.
    """
    start, end = net.hosts[flow.src].port.switch, net.hosts[flow.dst].port

    def find() -> list[TunnelPath]:
        if start == end.switch:
            return []
        paths = list(net.paths(start, end.switch))
        hops = hops_to(
            end.switch, lambda s: (far for far in net.neighbours(s).values() if far != start)
        )
        for port, switch in net.neighbours(start).items():
            path = [Port(start, port)]
            while hops.get(switch):
                beyond = net.neighbours(switch)
                path.append(Port(switch, min(beyond, key=lambda p: hops.get(beyond[p], math.inf))))
                switch = beyond[path[-1].number]
            if switch == end.switch and path not in paths:
                paths.append(path)
        return [along([*path, end], net) for path in paths]

    return net.derived(("ways", start, end), find)
