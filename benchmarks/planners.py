"""The pure planners: Mazu's for a failover, and the fabric's for 516 switches."""

import time
from random import Random
from statistics import median

from tcamlab.controller.fabric.core import Core
from tcamlab.controller.mazu.consistent import Version
from tcamlab.core import program
from tcamlab.core.clock.virtual_loop import run_virtual
from tcamlab.testbed.experiments.definition import Lab
from tcamlab.testbed.experiments.mazu import failover, updates, wan
from tcamlab.testbed.terminal import show, table
from tcamlab.testbed.topo.shapes import backhaul


async def mazu() -> list[tuple[object, ...]]:
    case, network = wan.WanCase(workload="s6", technique="fe+ro+rr"), wan.build(1, 25, 150)
    present, rows = network.present(wan.WORKLOADS["s6"], Random(1)), []
    async with updates.prepared(case, Lab(), network.topology, present) as running:
        view = running.controller.view
        for flows in (220, 2200):
            times = []
            for seed in range(9):
                start = time.perf_counter()
                new = failover.reroute(case, network, flows, view, Random(seed))
                updates.plan(case, view, new, Version(1, 1))
                times.append(1000 * (time.perf_counter() - start))
            rows.append(
                (f"flow engineering and offload, {flows} flows, median of 9", median(times))
            )
    return rows


def fabric() -> tuple[object, ...]:
    topology, start = backhaul(12), time.perf_counter()
    core = Core(topology.graph(), topology.edges(), 20, 12)
    rules = sum(len(core.pipes(switch, program.PUNT)) for switch in topology.switches)
    return f"backhaul:12, vectors and {rules} rules", 1000 * (time.perf_counter() - start)


if __name__ == "__main__":
    show(table(("plan", "ms"), [*run_virtual(mazu()), fabric()]))
