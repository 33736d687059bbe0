"""Moving a data centre's heavy flows onto chosen tunnels, as MicroTE does (Mazu, section 7.2.3).

In a fat tree of 128 servers, pairs of servers have Zipf rates. The heaviest get rules of their own,
above each rack's default rules. Those between two racks share the least used tunnel.
"""

from collections import defaultdict
from itertools import pairwise, permutations
from typing import Annotated, Literal

import networkx as nx
from pydantic import Field

from tcamlab.controller import Install, View, priorities
from tcamlab.controller.mazu.engineering import Demand, Resources, Route, balance
from tcamlab.core import program
from tcamlab.core.rules import Rule
from tcamlab.testbed.experiments.definition import Experiment, Lab, grid
from tcamlab.testbed.experiments.mazu import updates
from tcamlab.testbed.runs.data import Result
from tcamlab.testbed.topo.shapes import fattree

_PUBLISHED_MS = {
    ("bcm-1.0", "base"): 400.0,
    ("bcm-1.0", "ro"): 200.0,
    ("intel", "base"): 80.0,
    ("intel", "ro"): 48.0,
}


class MicroTeCase(updates.UpdateCase):
    workload: Literal["zipf"] = "zipf"
    k: Annotated[int, Field(ge=4, le=16, multiple_of=2)] = 8
    """Of the fat tree."""
    heavy: Annotated[float, Field(ge=0.001, le=1)] = 0.1
    """The share of server pairs that get rules. This one gives the paper's base times."""


async def measure(case: MicroTeCase, lab: Lab) -> Result:
    topology, rng = fattree(case.k), lab.rng()
    racks, graph = topology.edges(), nx.empty_graph(0)
    ports = {}
    for a, b, _ in topology.links:
        graph.add_edge(a.switch, b.switch)
        ports[a.switch, b.switch], ports[b.switch, a.switch] = a, b

    def address(rack: str, server: int) -> str:
        return f"10.0.{racks.index(rack)}.{server}"

    pairs = [
        (a, b, m, n)
        for a, b in permutations(racks, 2)
        for m in range(case.k // 2)
        for n in range(case.k // 2)
    ]
    heavy: dict[tuple[str, str], list[tuple[int, int, float]]] = defaultdict(list)
    for rank, (x, y, m, n) in enumerate(rng.sample(pairs, int(case.heavy * len(pairs))), 1):
        heavy[x, y].append((m, n, 1 / rank))
    paths = {
        pair: [
            tuple(ports[hop] for hop in pairwise(p)) for p in nx.all_shortest_paths(graph, *pair)
        ]
        for pair in permutations(racks, 2)
    }
    demands = [
        Demand([Route(path, ()) for path in paths[pair]], sum(rate for *_, rate in flows))
        for pair, flows in heavy.items()
    ]
    chosen = dict(zip(heavy, balance(demands, Resources()), strict=True))

    tunnels, defaults = updates.Tunnels(), []
    for (x, y), candidates in paths.items():
        entrance = tunnels.add(rng.choice(candidates))
        defaults.append(
            Install(x, updates.ingress_rule(entrance, updates.LOW, ipv4_dst=f"{address(y, 0)}/24"))
        )
    for host in topology.hosts.values():
        switch, port = host.port
        rule = updates.ingress_rule(
            program.decap(port), priorities.LAST_FLOW, ipv4_dst=address(switch, port - 1)
        )
        defaults.append(Install(switch, rule))
    new: dict[str, list[Rule]] = defaultdict(list)
    for (x, y), flows in heavy.items():
        entrance = tunnels.add(paths[x, y][chosen[x, y]])
        new[x] += [
            updates.ingress_rule(
                entrance, updates.HIGH, ipv4_src=address(x, m), ipv4_dst=address(y, n)
            )
            for m, n, _ in flows
        ]

    def route(_: View) -> updates.NewRules:
        return new

    async with updates.prepared(case, lab, topology, [*tunnels.rules, *defaults]) as network:
        result = await updates.timed(case, network, route)
    result.row["published_ms"] = (
        _PUBLISHED_MS.get((case.profile, case.technique)) if case.k == 8 else None
    )
    return result


EXPERIMENT = Experiment(
    "microte",
    __doc__,
    MicroTeCase,
    grid(profile=updates.PROFILES, workload=["zipf"], technique=["base", "ro"]),
    measure,
    updates.plots,
    live_defaults={"k": 4, "heavy": 0.8},
    calls=1,
)
