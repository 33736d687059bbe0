"""Rerouting the flows of a failed tunnel in a WAN (Mazu, section 7.2.1).

The base case puts each flow on the least used detour. The time is what the switches took.
"""

from collections.abc import Hashable

from tcamlab.controller import Bundle, priorities
from tcamlab.testbed.experiments.mazu import updates, wan
from tcamlab.testbed.results.data import Result
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab

_PUBLISHED_MS = {
    ("bcm-1.0", "s1", "base"): 720.0,
    ("bcm-1.0", "s1", "fe"): 259.0,
    ("bcm-1.0", "s1", "fe+ro"): 133.0,
}


class FailoverCase(wan.WanCase):
    """The settings of one row of `failover`."""

    split: bool = True
    """Whether the flows may take different detours."""


def workload(case: FailoverCase, lab: Lab, flows: int | None = None) -> updates.Workload:
    """Fail a random tunnel, and return the workload of rerouting its flows.

    `flows` overrides how many are rerouted.
    """
    network, volumes = wan.build(lab.seed, case.end_points, case.core), wan.WORKLOADS[case.workload]
    present = network.present(volumes, rng := lab.rng())
    traffic = network.volumes(volumes.popularity, volumes.flows, rng)
    failed = rng.choice(list(traffic))
    # A tunnel whose own traffic would fill it is taken to have shed the excess already.
    load: dict[Hashable, float] = {
        pair: min(count, 0.8 * network.capacity[pair])
        for pair, count in traffic.items()
        if pair != failed
    }
    matches = [wan.flow_match(failed, number) for number in range(flows or volumes.rerouted)]
    ways = network.detours(failed)
    urgent = [
        Bundle(each, ways, len(each), priorities.STEERED_FLOW)
        for each in ([[match] for match in matches] if case.split else [matches])
    ]
    return updates.Workload(network.topology, present, [], urgent, network.mesh(load))


async def measure(case: FailoverCase, lab: Lab) -> Result:
    """Time the rerouting of a failed tunnel's flows, beside the paper's figure if it has one."""
    result = await updates.timed(case, lab, workload(case, lab))
    published = _PUBLISHED_MS.get((case.profile, case.workload, case.technique))
    result.row["published_ms"] = published if case.end_points == 25 else None
    return result


EXPERIMENT = Experiment(
    "failover",
    __doc__,
    FailoverCase,
    grid(profile=updates.PROFILES, workload=wan.WORKLOADS, technique=updates.TECHNIQUES),
    measure,
    updates.plots,
    live_cases=wan.LIVE_CASES,
    live_defaults=wan.LIVE_SIZE,
    calls=1,
)
