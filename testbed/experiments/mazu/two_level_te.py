"""Routing two classes of traffic at once in a WAN (Mazu, section 7.2.2).

Low-priority traffic has a wildcard rule for each pair of end points, and goes where links are least
used. High-priority traffic has a rule for each flow, and takes the direct tunnel if it has room.
"""

from tcamlab.controller import Bundle, priorities
from tcamlab.testbed.experiments.mazu import updates, wan
from tcamlab.testbed.results.data import Result
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab

_DETOURS = 7
"""The detours of each pair. With the direct tunnel, they are the paper's K candidate paths."""


def workload(case: wan.WanCase, lab: Lab) -> updates.Workload:
    """Return the WAN with both classes of traffic to route."""
    network, volumes = wan.build(lab.seed, case.end_points, case.core), wan.WORKLOADS[case.workload]
    present = network.present(volumes, rng := lab.rng())
    low = network.volumes(volumes.popularity, volumes.flows, rng)
    high = network.volumes(volumes.high_popularity, volumes.high_flows, rng)
    detours = min(_DETOURS, network.nodes - 2)
    ways = {pair: [network.way(*pair), *rng.sample(network.detours(pair), detours)] for pair in low}
    bulk = [
        Bundle(
            [updates.fields(ipv4_src=wan.prefix(a), ipv4_dst=wan.prefix(b))],
            ways[a, b],
            count,
            priorities.STEERED_BULK,
        )
        for (a, b), count in low.items()
    ]
    urgent = [
        Bundle([wan.flow_match(pair, number)], ways[pair], 1, priorities.STEERED_FLOW)
        for pair, count in high.items()
        for number in range(count)
    ]
    return updates.Workload(network.topology, present, bulk, urgent, network.mesh({}))


async def measure(case: wan.WanCase, lab: Lab) -> Result:
    """Time the routing of both classes of traffic."""
    return await updates.timed(case, lab, workload(case, lab))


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
