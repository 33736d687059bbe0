"""Flow engineering's heuristic beside an exact solver, on the problems that the controller poses.

Times are what the cost model gives the slowest switch. The solver is SciPy's `milp`.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from statistics import fmean
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import dok_array

from tcamlab.controller.mazu.engineering import (
    Demand,
    Resources,
    engineer,
    install_times,
    utilisation,
)
from tcamlab.core.clock.virtual_loop import run_virtual
from tcamlab.testbed.experiments.mazu import failover, two_level_te, updates, wan
from tcamlab.testbed.results.terminal import show, table
from tcamlab.testbed.runner.lab import Lab

EXPERIMENTS: dict[str, Any] = {
    "failover": (failover.FailoverCase, failover.workload),
    "two-level-te": (wan.WanCase, two_level_te.workload),
}


def least_seconds(demands: Sequence[Demand], usual: Sequence[int], resources: Resources) -> float:
    """No choice of routes that loads the busiest link no more than `usual` does is quicker."""
    bound = utilisation(demands, usual, resources) + 1e-9
    alike: dict[int, list[Demand]] = defaultdict(list)
    for demand in demands:
        alike[id(demand)].append(demand)
    terms: dict[tuple[Hashable, int], float] = defaultdict(float)
    limits: dict[Hashable, tuple[float, float]] = {}
    column = 0  # the slowest switch's time; each other counts the demands of a kind on a route
    for kind, each in alike.items():
        limits[kind] = len(each), len(each)
        for route in each[0].routes:
            terms[kind, column := column + 1] = 1
            for link in route.links:
                terms[("link", link), column] += each[0].size
                free = bound * resources.capacity.get(link, 1) - resources.load.get(link, 0)
                limits["link", link] = 0, free
            for switch, seconds in route.writes:
                terms[("switch", switch), column] += seconds
                terms[("switch", switch), 0], limits["switch", switch] = -1, (-np.inf, 0)
    rows = {name: number for number, name in enumerate(limits)}
    matrix = dok_array((len(rows), column + 1))
    for (name, at), value in terms.items():
        matrix[rows[name], at] = value
    is_count = np.arange(column + 1) > 0
    found = milp(
        ~is_count,
        constraints=LinearConstraint(matrix, *zip(*limits.values(), strict=True)),
        integrality=is_count,
        bounds=Bounds(0),
    )
    assert found.success, found.message
    return float(found.fun)


async def times(name: str, seed: int, **settings: Any) -> tuple[float, ...]:
    """In ms: on the usual paths, by the heuristic, and at best."""
    model, make = EXPERIMENTS[name]
    case, lab = model(**settings), Lab(seed=seed)
    async with updates.prepared(case, lab, workload := make(case, lab)) as network:
        choices = updates.choices(case, workload, network)
        demands, resources = choices.problem()
    both = choices.usual, engineer(demands, choices.usual, resources)
    seconds = [max(install_times(demands, chosen).values()) for chosen in both]
    return tuple(1000 * s for s in (*seconds, least_seconds(demands, choices.usual, resources)))


def rows() -> list[tuple[object, ...]]:
    """Means of three seeds on `bcm-1.0`."""
    found = []
    for name in EXPERIMENTS:
        for size, workloads in ((wan.LIVE_SIZE, ["s1", "s6"]), ({"end_points": 25}, wan.WORKLOADS)):
            for workload in workloads:
                seeds = [run_virtual(times(name, n, workload=workload, **size)) for n in (1, 2, 3)]
                base, ours, best = map(fmean, zip(*seeds, strict=True))
                found.append((name, size["end_points"], workload, base, ours, best, base / best))
    return found


if __name__ == "__main__":
    columns = "experiment", "end points", "workload", "base", "heuristic", "exact", "most gain"
    show(table(columns, rows()))
