"""Flow engineering (section 6.1): choose paths so that no switch has much to install.

Demands are placed greedily under a bound on each switch's installation time, and the bound is found
by binary search. Three things go beyond the paper:

- A switch that a demand cannot avoid does not count against the bound, or the ingress alone would
  set it and nothing else would be spread.
- A demand first tries the route of the one before, so that neighbouring addresses leave by the same
  port and rule offload needs few funnels for them.
- Afterwards, demands are moved off the slowest switch while any can be. Under tight bounds on the
  links, the greedy pass alone often finds nothing.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

_PRECISION = 1.05


class Route(NamedTuple):
    """A candidate path for a demand: the links that it loads, and the writes that it needs."""

    links: tuple[Hashable, ...]
    writes: tuple[tuple[str, float], ...]
    """Each switch that would need a rule, and the seconds that it would take."""
    first_hop: Hashable = None


class Demand(NamedTuple):
    """An amount of traffic that has to take one of several routes."""

    routes: Sequence[Route]
    """The candidate routes. Demands of one kind should share one sequence."""
    size: float = 1


@dataclass(frozen=True)
class Resources:
    """The links' loads and capacities, and the switches' free TCAM entries."""

    load: Mapping[Hashable, float] = field(default_factory=dict)
    """What each link carries already."""
    capacity: Mapping[Hashable, float] = field(default_factory=dict)
    """Each link's capacity: 1 where it is not given."""
    room: Mapping[str, float] = field(default_factory=dict)
    """Free TCAM entries. Unlimited where it is not given."""


def balance(demands: Sequence[Demand], resources: Resources) -> list[int]:
    """Return the index of each demand's least used route, ignoring installation time.

    This is the usual choice, without flow engineering.
    """
    load, capacity = defaultdict(float, resources.load), resources.capacity
    chosen = [0] * len(demands)
    ranked: list[tuple[float, int, int]] = []
    last = None

    def rank(choice: int) -> tuple[float, int, int]:
        links = routes[choice].links
        return (
            max([(load[x] + size) / capacity.get(x, 1) for x in links] or [0]),
            len(links),
            choice,
        )

    for index in _largest_first(demands):
        routes, size = demands[index]
        if demands[index] is not last:
            ranked, last = sorted(map(rank, range(len(routes)))), demands[index]
        # Use only grows, so a route whose rank is up to date and first is the best.
        while (fresh := rank(ranked[0][-1])) != ranked[0]:
            heapq.heapreplace(ranked, fresh)
        chosen[index] = fresh[-1]
        for link in routes[chosen[index]].links:
            load[link] += size
    return chosen


def loads(
    demands: Sequence[Demand], chosen: Sequence[int], before: Mapping[Hashable, float]
) -> dict[Hashable, float]:
    """Return each link's load once the demands, on their chosen routes, are added to `before`."""
    load = defaultdict(float, before)
    for (routes, size), choice in zip(demands, chosen, strict=True):
        for link in routes[choice].links:
            load[link] += size
    return load


def utilisation(demands: Sequence[Demand], chosen: Sequence[int], resources: Resources) -> float:
    """Return the load of the busiest link, as a share of its capacity."""
    load = loads(demands, chosen, resources.load)
    return max((value / resources.capacity.get(x, 1) for x, value in load.items()), default=0)


def install_times(demands: Sequence[Demand], chosen: Sequence[int]) -> dict[str, float]:
    """Return the seconds that each switch takes to install the chosen routes."""
    times: dict[str, float] = defaultdict(float)
    for demand, choice in zip(demands, chosen, strict=True):
        for switch, seconds in demand.routes[choice].writes:
            times[switch] += seconds
    return times


def engineer(
    demands: Sequence[Demand], usual: Sequence[int], resources: Resources, slack: float = 0
) -> list[int]:
    """Return the index of a route for each demand, so that the slowest switch finishes soonest.

    No link is used more than `usual` uses its busiest, plus `slack`.
    """
    bound = utilisation(demands, usual, resources) * (1 + slack) + 1e-9
    search = _Search(demands, resources, bound)
    best, times = list(usual), install_times(demands, usual)
    limit = high = max(times.values(), default=0)
    low = high / (len(demands) + 1) / 2
    while low and high > low * _PRECISION:
        middle = math.sqrt(low * high)
        found = search.place(middle)
        if found is None or max(install_times(demands, found).values(), default=0) > limit + 1e-9:
            low = middle
        else:
            best, high = found, middle
    return search.relieve(best)


class _Search:
    """Places demands on routes, keeping each link's utilisation within a bound."""

    def __init__(self, demands: Sequence[Demand], resources: Resources, bound: float) -> None:
        self._demands = demands
        self._resources = resources
        self._bound = bound
        self._order = sorted(_largest_first(demands), key=lambda n: len(demands[n].routes) > 1)
        self._forced: dict[str, float] = defaultdict(float)
        self._forced_entries: Counter[str] = Counter()
        self._optional: dict[int, list[list[tuple[str, float]]]] = {}
        shared: dict[int, list[tuple[str, float]]] = {}
        for routes, _ in demands:
            if id(routes) not in shared:
                common = set(routes[0].writes).intersection(*(r.writes for r in routes))
                shared[id(routes)] = [write for write in routes[0].writes if write in common]
                self._optional[id(routes)] = [
                    [w for w in r.writes if w not in common] for r in routes
                ]
            for switch, seconds in shared[id(routes)]:
                self._forced[switch] += seconds
                self._forced_entries[switch] += 1

    def place(self, limit: float) -> list[int] | None:
        """Choose routes greedily within `limit` seconds a switch, or return None if that fails."""
        load, capacity = defaultdict(float, self._resources.load), self._resources.capacity
        times, entries = defaultdict(float, self._forced), self._forced_entries.copy()
        room, bound = self._resources.room, self._bound
        chosen, last = [0] * len(self._demands), None

        def spare(demand: Demand, choice: int) -> float:
            """Return what the route's links could still take, or 0 if its switches could not."""
            for switch, seconds in self._optional[id(demand.routes)][choice]:
                if times[switch] + seconds > limit or entries[switch] >= room.get(switch, math.inf):
                    return 0
            least = math.inf
            for link in demand.routes[choice].links:
                if (free := bound * capacity.get(link, 1) - load[link]) < least:
                    least = free
            return least

        for index in self._order:
            demand = self._demands[index]
            routes = demand.routes
            if (
                last is not None
                and self._demands[last].routes is routes
                and spare(demand, chosen[last]) >= demand.size
            ):
                choice = chosen[last]
            else:
                hop = None if last is None else self._demands[last].routes[chosen[last]].first_hop
                ranked = [
                    (len(route.links), route.first_hop != hop, -free, each)
                    for each, route in enumerate(routes)
                    if (free := spare(demand, each)) >= demand.size
                ]
                if not ranked:
                    return None
                choice = min(ranked)[-1]
            chosen[last := index] = choice
            for link in routes[choice].links:
                load[link] += demand.size
            for switch, seconds in self._optional[id(routes)][choice]:
                times[switch] += seconds
                entries[switch] += 1
        return chosen

    def relieve(self, start: Sequence[int]) -> list[int]:
        """Move demands off the slowest switch, one at a time, for as long as one can go."""
        demands, chosen = self._demands, list(start)
        capacity, room = self._resources.capacity, self._resources.room
        load, times = loads(demands, chosen, self._resources.load), install_times(demands, chosen)
        entries, users = self._forced_entries.copy(), defaultdict[str, list[int]](list)

        def optional(index: int, choice: int) -> list[tuple[str, float]]:
            return self._optional[id(demands[index].routes)][choice]

        def count(index: int, sign: int) -> None:
            for link in demands[index].routes[chosen[index]].links:
                load[link] += sign * demands[index].size
            for switch, seconds in optional(index, chosen[index]):
                times[switch] += sign * seconds
                entries[switch] += sign

        def fits(index: int, choice: int, limit: float) -> bool:
            routes, size = demands[index]
            return all(
                times[switch] + seconds < limit and entries[switch] < room.get(switch, math.inf)
                for switch, seconds in optional(index, choice)
            ) and all(
                load[x] + size <= self._bound * capacity.get(x, 1) for x in routes[choice].links
            )

        def move(index: int, limit: float) -> bool:
            count(index, -1)
            choices = range(len(demands[index].routes))
            found = next((each for each in choices if fits(index, each, limit)), None)
            if found is not None:
                for switch, _ in optional(index, chosen[index]):
                    users[switch].remove(index)
                for switch, _ in optional(index, found):
                    users[switch].append(index)
                chosen[index] = found
            count(index, 1)
            return found is not None

        for index, choice in enumerate(chosen):
            for switch, _ in optional(index, choice):
                entries[switch] += 1
                users[switch].append(index)
        for _ in demands if times else ():
            slowest = max(times, key=times.__getitem__)
            if not any(move(index, times[slowest] - 1e-9) for index in users[slowest][::-1]):
                break
        return chosen


def _largest_first(demands: Sequence[Demand]) -> list[int]:
    return sorted(range(len(demands)), key=lambda index: -demands[index].size)
