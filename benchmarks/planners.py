"""The pure planners: Mazu's for a failover, and the fabric's for 516 switches."""

import time
from statistics import median

from tcamlab.controller.fabric.core import Core
from tcamlab.core import program
from tcamlab.core.clock.virtual_loop import run_virtual
from tcamlab.testbed.experiments.mazu import failover, updates
from tcamlab.testbed.results.terminal import show, table
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.topo.shapes import backhaul


async def mazu() -> list[tuple[object, ...]]:
    case, rows = failover.FailoverCase(workload="s6", technique="fe+ro+rr"), []
    for flows in (220, 2200):
        labs = (Lab(seed=seed) for seed in range(1, 6))
        results = [await updates.timed(case, x, failover.workload(case, x, flows)) for x in labs]
        times = [result.row["planning_ms"] for result in results]
        rows.append((f"flow engineering and offload, {flows} flows, median of 5", median(times)))
    return rows


def fabric() -> tuple[object, ...]:
    topology, start = backhaul(12), time.perf_counter()
    core = Core(topology.graph(), topology.edges(), 20, 12)
    rules = sum(len(core.pipes(switch, program.PUNT)) for switch in topology.switches)
    return f"backhaul:12, vectors and {rules} rules", 1000 * (time.perf_counter() - start)


if __name__ == "__main__":
    show(table(("plan", "ms"), [*run_virtual(mazu()), fabric()]))
