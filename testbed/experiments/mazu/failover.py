"""Rerouting the flows of a failed tunnel in a WAN (Mazu, section 7.2.1).

The base case puts each flow on the least used detour. The time is what the switches took.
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

_PUBLISHED_MS = {
    ("bcm-1.0", "s1", "base"): 720.0,
    ("bcm-1.0", "s1", "fe"): 259.0,
    ("bcm-1.0", "s1", "fe+ro"): 133.0,
}


def reroute(
    case: wan.WanCase, network: wan.Wan, flows: int, view: View, rng: Random
) -> updates.NewRules:
    workload = wan.WORKLOADS[case.workload]
    traffic = network.volumes(workload.popularity, workload.flows, rng)
    failed = rng.choice(list(traffic))
    # A tunnel whose own traffic would fill it is taken to have shed the excess already.
    load: dict[Hashable, float] = {
        pair: min(count, 0.8 * network.capacity[pair])
        for pair, count in traffic.items()
        if pair != failed
    }
    ways, resources = network.detours(failed), Resources(load, network.capacity)
    demands = [Demand(network.routes(ways, updates.HIGH, view))] * flows
    chosen = balance(demands, resources)
    if "fe" in case.technique:
        chosen = engineer(demands, chosen, resources)
    new: dict[str, list[Rule]] = defaultdict(list)
    for number, choice in enumerate(chosen):
        rule = updates.ingress_rule(
            network.entrances[failed], updates.HIGH, **wan.flow_match(failed, number)
        )
        for pair in pairwise(ways[choice]):
            new[wan.name(pair[0])].append(rule._replace(action=network.entrances[pair]))
    return new


async def measure(case: wan.WanCase, lab: Lab) -> Result:
    network, workload, rng = (
        wan.build(lab.seed, case.end_points, case.core),
        wan.WORKLOADS[case.workload],
        lab.rng(),
    )
    async with updates.prepared(
        case, lab, network.topology, network.present(workload, rng)
    ) as running:
        result = await updates.timed(
            case, running, lambda view: reroute(case, network, workload.rerouted, view, rng)
        )
    published = _PUBLISHED_MS.get((case.profile, case.workload, case.technique))
    result.row["published_ms"] = published if case.end_points == 25 else None
    return result


EXPERIMENT = Experiment(
    "failover",
    __doc__,
    wan.WanCase,
    grid(profile=updates.PROFILES, workload=wan.WORKLOADS, technique=updates.TECHNIQUES),
    measure,
    updates.plots,
    live_cases=wan.LIVE_CASES,
    live_defaults=wan.LIVE_SIZE,
    calls=1,
)
