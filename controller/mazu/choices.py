"""The paths that a `Steer` may choose from, and what each would cost, for flow engineering."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

from tcamlab.controller import priorities
from tcamlab.controller.commands import Port
from tcamlab.controller.mazu.engineering import Demand, Resources, Route, loads
from tcamlab.controller.mazu.own_tunnels import OwnTunnels
from tcamlab.controller.steer import Bundle, Steer, TunnelPath
from tcamlab.controller.view.network import View
from tcamlab.core import program
from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.cost import TcamModel, cheapest_order
from tcamlab.core.rules import Match, Op, Rule


def along(path: Sequence[Port], net: View) -> TunnelPath:
    """Return a path as a `TunnelPath` of one tunnel, which loads each link between its switches.

    Raises `TcamlabError` if a port does not lead to the next switch.
    """
    for here, there in pairwise(path):
        if (far := net.cables.get(here)) is None or far.switch != there.switch:
            raise TcamlabError(
                f"port {here.number} of {here.switch} does not lead to {there.switch}"
            )
    return TunnelPath((tuple(path),), tuple(hop for hop in path if net.cables.get(hop)))


class PathChoices:
    """The working paths of each bundle of a `Steer`, as a problem for flow engineering."""

    def __init__(self, steer: Steer, net: View, tunnels: OwnTunnels, *, is_reordered: bool) -> None:
        self.bundles: list[tuple[Bundle, list[TunnelPath]]] = []
        """Each bundle that has a way over working links, with those ways."""
        self.usual: list[int] = []
        """For each of those bundles, the index of its way without flow engineering."""
        self._mesh = steer.mesh
        self._net = net
        self._tunnels = tunnels
        self._is_reordered = is_reordered
        dead = net.derived("dead ports", lambda: _dead_ports(net))
        found: dict[int, tuple[list[TunnelPath], list[TunnelPath]]] = {}
        for bundle in steer.bundles:
            if id(bundle.paths) not in found:  # bundles of one kind share their paths
                given = [x if isinstance(x, TunnelPath) else along(x, net) for x in bundle.paths]
                found[id(bundle.paths)] = (
                    given,
                    [w for w in given if not dead or all(map(dead.isdisjoint, w.tunnels))],
                )
            given, ways = found[id(bundle.paths)]
            if ways and net.is_connected(ways[0].tunnels[0][0][0]):
                self.bundles.append((bundle, ways))
                usual = given[bundle.usual]
                self.usual.append(ways.index(usual) if usual in ways else 0)

    def problem(self) -> tuple[list[Demand], Resources]:
        """Return the demands and the resources to give to `engineer`.

        Each priority is a class of traffic, which must stay as well spread as it is: so a link
        counts once for each class, with the traffic of that class and those below.
        """
        classes = sorted({bundle.priority for bundle, _ in self.bundles})
        forced, unavoidable = self._forced_rules()
        extra, lacking = cache(self._extra_rule_seconds), cache(self._tunnels.lacking)

        def route(way: TunnelPath, priority: int, rules: int) -> Route:
            start, *relays = (path[0][0] for path in way.tunnels)
            writes = [(start, rules * unavoidable[start] / forced[start].total())]
            writes += [(s, rules * extra(s, priority, tuple(forced[s].items()))) for s in relays]
            writes += [
                (switch, self._net.tables[switch].insert_cost(priorities.STEERED_TUNNEL))
                for path in way.tunnels
                for switch in lacking(path)
            ]
            links = tuple((each, x) for each in classes if each >= priority for x in way.links)
            return Route(links, tuple(writes), way.tunnels[0][0])

        kinds: dict[Hashable, Demand] = {}
        demands = []
        for bundle, ways in self.bundles:
            if (kind := (id(ways), bundle.priority, len(bundle.match), bundle.size)) not in kinds:
                kinds[kind] = Demand([route(way, *kind[1:3]) for way in ways], bundle.size)
            demands.append(kinds[kind])
        return demands, self._resources(demands, classes)

    def least_seconds(self) -> float:
        """Return the busiest switch's seconds for the rules that it needs on any path."""
        return max(self._forced_rules()[1].values(), default=0)

    def _resources(self, demands: Sequence[Demand], classes: Sequence[int]) -> Resources:
        """Return resources with capacities cut to each class's busiest link on the usual paths."""
        load, capacity, *_ = self._mesh
        before: dict[Hashable, float] = {(each, x): load[x] for each in classes for x in load}
        usual: Mapping[Any, float] = loads(demands, self.usual, before)
        busiest = dict.fromkeys(classes, 1e-9)
        for (each, link), value in usual.items():
            busiest[each] = max(busiest[each], value / capacity.get(link, 1))
        links = {*load, *(x for _, ways in self.bundles for way in ways for x in way.links)}
        return Resources(
            before,
            {(each, x): busiest[each] * capacity.get(x, 1) for each in classes for x in links},
            {name: table.room for name, table in self._net.tables.items()},
        )

    def _forced_rules(self) -> tuple[dict[str, Counter[int]], dict[str, float]]:
        """Return the count of rules by priority at each first switch, and the seconds they take."""
        forced: dict[str, Counter[int]] = defaultdict(Counter)
        for bundle, ways in self.bundles:
            forced[ways[0].tunnels[0][0][0]][bundle.priority] += len(bundle.match)
        return forced, {s: self._insert_seconds(s, counts.items()) for s, counts in forced.items()}

    def _extra_rule_seconds(
        self, switch: str, priority: int, forced: tuple[tuple[int, int], ...]
    ) -> float:
        """Return one more rule's cost: its insert, and being displaced by those that follow."""
        if not forced:
            return self._net.tables[switch].insert_cost(priority)
        more = Counter(dict(forced)) + Counter([priority])
        return self._insert_seconds(switch, more.items()) - self._insert_seconds(switch, forced)

    def _insert_seconds(self, switch: str, counts: Iterable[tuple[int, int]]) -> float:
        """Return the seconds that a switch takes to insert rules, given as (priority, count)."""
        table = self._net.tables[switch]
        model, seconds = TcamModel(table.model.profile, table), 0.0
        sign = cheapest_order(model.profile) if self._is_reordered else 0
        for priority, count in sorted(counts, key=lambda each: sign * each[0]):
            rule = Rule(program.TABLE, Match(), priority, program.DROP)
            for _ in range(count):
                seconds += model.cost(Op.INSERT, rule)
                model.apply(Op.INSERT, rule)
        return seconds


def _dead_ports(net: View) -> set[Port]:
    return {port for port, peer in net.cables.items() if peer and not net.peer(port)}
