"""The tunneled WAN of Mazu, section 7.2.1. docs/mazu.md lists what we had to assume."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, permutations
from random import Random
from typing import Annotated, Literal, NamedTuple

import networkx as nx
from pydantic import Field

from tcamlab.controller import Install, Port
from tcamlab.controller.steer import Path, SteerContext, TunnelPath
from tcamlab.core import program
from tcamlab.core.rules import Match
from tcamlab.testbed.experiments.mazu.updates import (
    PRESENT_PRIORITY,
    PROFILES,
    TECHNIQUES,
    UpdateCase,
    delivery,
    fields,
    ingress_rule,
)
from tcamlab.testbed.runner.experiment import grid
from tcamlab.testbed.topo.model import Topology

_CORE_DEGREE, _UPLINKS = 3, 3
_INTERMEDIATE = range(5, 11)

Pair = tuple[int, int]


class WorkloadSize(NamedTuple):
    """The numbers of flows and rules in one workload: a row of the paper's table 3."""

    popularity: int
    high_popularity: int
    flows: int
    high_flows: int
    rerouted: int
    low_rules: tuple[int, int]


WORKLOADS = {
    f"s{3 * volume + index + 1}": WorkloadSize(*traffic, rules)
    for volume, traffic in enumerate([(10, 5, 50, 12, 70), (20, 7, 200, 17, 220)])
    for index, rules in enumerate([(0, 50), (100, 200), (300, 500)])
}


class WanCase(UpdateCase):
    """The settings that the experiments on the WAN share."""

    workload: Literal["s1", "s2", "s3", "s4", "s5", "s6"] = "s1"
    end_points: Annotated[int, Field(ge=3, le=100)] = 25
    core: Annotated[int, Field(ge=4, le=1000, multiple_of=2)] = 150
    """The number of core switches."""


LIVE_SIZE = {"end_points": 6, "core": 12}
LIVE_CASES = grid(profile=PROFILES, workload=["s1"], technique=[TECHNIQUES[0], TECHNIQUES[-1]])


@dataclass(frozen=True)
class Wan:
    """A generated WAN, with a tunnel and its capacity for each ordered pair of end points."""

    nodes: int
    topology: Topology
    deliveries: list[Install]
    tunnels: dict[Pair, Path]
    capacity: dict[Hashable, float]

    def present(self, volumes: WorkloadSize, rng: Random) -> list[Install]:
        """Return the rules to install beforehand.

        They are the deliveries, and at each end point, the low-priority rules that new ones
        displace.
        """
        return self.deliveries + [
            Install(
                name(node),
                ingress_rule(program.DROP, PRESENT_PRIORITY, ipv4_dst=0xC6120000 + number),
            )
            for node in range(self.nodes)
            for number in range(rng.randint(*volumes.low_rules))
        ]

    def mesh(self, load: Mapping[Hashable, float]) -> SteerContext:
        """Return the mesh of tunnels under this load.

        It has no slack: flow engineering may not load the busiest link any more.
        """
        return SteerContext(load, self.capacity, list(self.tunnels.values()), slack=0)

    def way(self, *nodes: int) -> TunnelPath:
        """Return the route through these end points, with a tunnel from each to the next."""
        pairs = tuple(pairwise(nodes))
        return TunnelPath(tuple(self.tunnels[pair] for pair in pairs), pairs)

    def detours(self, pair: Pair) -> list[TunnelPath]:
        """Return every route between a pair that goes through one other end point."""
        return [self.way(pair[0], via, pair[1]) for via in range(self.nodes) if via not in pair]

    def volumes(self, most_popular: int, mean: int, rng: Random) -> dict[Pair, int]:
        """Draw each pair's number of flows, in proportion to the product of their popularities."""
        popularity = [rng.randint(1, most_popular) for _ in range(self.nodes)]
        products = {
            (a, b): popularity[a] * popularity[b] for a, b in permutations(range(self.nodes), 2)
        }
        scale = mean * len(products) / sum(products.values())
        return {pair: min(2 * mean, max(1, round(each * scale))) for pair, each in products.items()}


def name(node: int) -> str:
    """Return the switch name of a node, where nodes count from 0."""
    return f"s{node + 1}"


def prefix(node: int) -> str:
    """Return the IPv4 prefix of the hosts behind an end point."""
    return f"10.{node}.0.0/16"


def flow_match(pair: Pair, number: int) -> Match:
    """Return the match of the numbered flow between two end points.

    Flows are between pairs of hosts, of which an end point has some dozens.
    """
    source, target = divmod(number, 16)
    return fields(ipv4_src=f"10.{pair[0]}.0.{source}", ipv4_dst=f"10.{pair[1]}.0.{target}")


@lru_cache(maxsize=2)
def build(seed: int, nodes: int, core_switches: int) -> Wan:
    """Generate a WAN of `nodes` end points around a random regular core."""
    rng, topology = Random(f"{seed}/wan"), Topology()
    core = nx.random_regular_graph(_CORE_DEGREE, core_switches, seed=rng)
    while not nx.is_connected(core):
        core = nx.random_regular_graph(_CORE_DEGREE, core_switches, seed=rng)
    core = nx.relabel_nodes(core, lambda node: node + nodes)
    ports: dict[Pair, Port] = {}
    uplinks = {node: rng.sample(sorted(core), _UPLINKS) for node in range(nodes)}
    for _ in range(nodes + core_switches):
        topology.add_switch()
    for a, b in [*sorted(core.edges), *((n, up) for n in uplinks for up in uplinks[n])]:
        ports[a, b], ports[b, a], _ = topology.add_link(name(a), name(b))

    tunnels: dict[Pair, Path] = {}
    shortest = dict(nx.all_pairs_shortest_path(core))
    for a, b in permutations(range(nodes), 2):
        paths = [shortest[x][y] for x in uplinks[a] for y in uplinks[b]]
        path = rng.choice([p for p in paths if len(p) in _INTERMEDIATE] or [max(paths, key=len)])
        tunnels[a, b] = tuple(ports[hop] for hop in pairwise([a, *path, b]))
    deliveries = [delivery(*topology.add_host(name(n)).port, prefix(n)) for n in range(nodes)]
    capacity: dict[Hashable, float] = {pair: rng.randint(100, 1000) for pair in tunnels}
    return Wan(nodes, topology, deliveries, tunnels, capacity)
