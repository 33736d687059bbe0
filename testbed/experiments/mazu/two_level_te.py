"""Routing two classes of traffic at once in a WAN (Mazu, section 7.2.2).

Low-priority traffic has a wildcard rule for each pair of end points, and goes where links are least
used. High-priority traffic has a rule for each flow, and takes the direct tunnel if it has room.
"""

from collections import defaultdict
from collections.abc import Hashable
from itertools import pairwise
from random import Random

from tcamlab.controller import View
from tcamlab.controller.mazu.engineering import Demand, Resources, balance, engineer
from tcamlab.core.rules import Rule
from tcamlab.testbed.experiments.definition import Experiment, Lab, grid
from tcamlab.testbed.experiments.mazu import updates, wan
from tcamlab.testbed.runs.data import Result

_DETOURS = 7
"""With the direct tunnel, the K candidates of a pair."""


def _route(case: wan.WanCase, network: wan.Wan, view: View, rng: Random) -> updates.NewRules:
    workload = wan.WORKLOADS[case.workload]
    low = network.volumes(workload.popularity, workload.flows, rng)
    high = network.volumes(workload.high_popularity, workload.high_flows, rng)
    detours = min(_DETOURS, network.nodes - 2)
    ways = {pair: [list(pair), *rng.sample(network.detours(pair), detours)] for pair in low}
    new: dict[str, list[Rule]] = defaultdict(list)

    def install(way: list[int], priority: int, match: dict[str, str]) -> None:
        for pair in pairwise(way):
            new[wan.name(pair[0])].append(
                updates.ingress_rule(network.entrances[pair], priority, **match)
            )

    resources = Resources({}, network.capacity)
    demands = [Demand(network.routes(ways[pair], updates.LOW, view), low[pair]) for pair in low]
    chosen = balance(demands, resources)
    if "fe" in case.technique:
        chosen = engineer(demands, chosen, resources)
    load: dict[Hashable, float] = defaultdict(float)
    for pair, choice in zip(low, chosen, strict=True):
        way = ways[pair][choice]
        install(
            way, updates.LOW, {"ipv4_src": wan.prefix(pair[0]), "ipv4_dst": wan.prefix(pair[1])}
        )
        for link in pairwise(way):
            load[link] += low[pair]

    for pair, count in high.items():
        for number in range(count):
            with_room = (
                w for w in ways[pair] if all(load[x] < network.capacity[x] for x in pairwise(w))
            )
            way = next(with_room, ways[pair][0])
            install(way, updates.HIGH, wan.flow_match(pair, number))
            for link in pairwise(way):
                load[link] += 1
    return new


async def measure(case: wan.WanCase, lab: Lab) -> Result:
    network, rng = wan.build(lab.seed, case.end_points, case.core), lab.rng()
    present = network.present(wan.WORKLOADS[case.workload], rng)
    async with updates.prepared(case, lab, network.topology, present) as running:
        return await updates.timed(case, running, lambda view: _route(case, network, view, rng))


EXPERIMENT = Experiment(
    "two-level-te",
    __doc__,
    wan.WanCase,
    grid(profile=updates.PROFILES, workload=wan.WORKLOADS, technique=updates.TECHNIQUES),
    measure,
    updates.plots,
    live_cases=wan.LIVE_CASES,
    live_defaults=wan.LIVE_SIZE,
    calls=1,
)
