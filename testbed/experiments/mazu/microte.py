"""Moving a data centre's heavy flows onto chosen tunnels, as MicroTE does (Mazu, section 7.2.3).

In a fat tree of 128 servers, pairs of servers have Zipf rates. The heaviest get rules of their own,
above each rack's default rules. Those between two racks share the least used tunnel.
"""

from collections import defaultdict
from itertools import pairwise, permutations
from typing import Annotated, Literal

import networkx as nx
from pydantic import Field

from tcamlab.controller import Bundle, Install, priorities
from tcamlab.controller.steer import SteerContext, TunnelPath
from tcamlab.core import program
from tcamlab.testbed.experiments.mazu import updates
from tcamlab.testbed.results.data import Result
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.topo.shapes import fattree

_PUBLISHED_MS = {
    ("bcm-1.0", "base"): 400.0,
    ("bcm-1.0", "ro"): 200.0,
    ("intel", "base"): 80.0,
    ("intel", "ro"): 48.0,
}


class MicroTeCase(updates.UpdateCase):
    """The settings of one row of `microte`."""

    workload: Literal["zipf"] = "zipf"
    k: Annotated[int, Field(ge=4, le=16, multiple_of=2)] = 8
    """The fat tree's K: its number of pods."""
    heavy: Annotated[float, Field(ge=0.001, le=1)] = 0.1
    """The share of server pairs that get rules. The default gives the paper's base times."""


def workload(case: MicroTeCase, lab: Lab) -> updates.Workload:
    """Return the fat tree, its default rules, and the heavy flows to steer."""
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
    bulk = [
        Bundle(
            [updates.fields(ipv4_src=address(x, m), ipv4_dst=address(y, n)) for m, n, _ in flows],
            [TunnelPath((path,), path) for path in paths[x, y]],
            sum(rate for *_, rate in flows),
            priorities.STEERED_FLOW,
        )
        for (x, y), flows in heavy.items()
    ]
    # No packet is sent, so the default rules only take their places, as their tunnels do.
    present = [
        Install(
            x,
            updates.ingress_rule(
                program.DROP, updates.PRESENT_PRIORITY, ipv4_dst=f"{address(y, 0)}/24"
            ),
        )
        for x, y in paths
    ]
    for switch, port in (host.port for host in topology.hosts.values()):
        present.append(updates.delivery(switch, port, address(switch, port - 1)))
    chosen = case.app().steer(bulk, [], SteerContext()).bundles
    standby = [each.paths[each.usual].tunnels[0] for each in chosen]
    standby += [rng.choice(each) for each in paths.values()]
    return updates.Workload(topology, present, bulk, [], SteerContext(standby=standby))


async def measure(case: MicroTeCase, lab: Lab) -> Result:
    """Time the steering of the heavy flows, beside the paper's figure if it has one."""
    result = await updates.timed(case, lab, workload(case, lab))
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
