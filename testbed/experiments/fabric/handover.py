"""What a host's move to another edge costs its flows (the fabric paper, section V-C).

Each moving host has a flow with a fixed peer. Its handover time is how much longer it waits for a
reply just after the move than it does otherwise. It asks again every 5 ms until one comes.
"""

import asyncio
import math
from collections import Counter

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.experiments.fabric.flow_setup import PROFILES, BackhaulCase, plots, totals
from tcamlab.testbed.results.data import Result, quantile
from tcamlab.testbed.runner.case import Rate, Seconds
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.traffic import datagrams
from tcamlab.testbed.traffic.pings import Pinger

_RETRY_S = 0.005
_MAX_TRIES = 1000


class HandoverCase(BackhaulCase):
    """The settings of one row of `handover`."""

    handovers_per_s: Rate = 1000
    duration_s: Seconds = 0.35


async def measure(case: HandoverCase, lab: Lab) -> Result:
    """Move hosts to other edges at random times, and time how soon each gets a reply again."""
    rng, delays, time = lab.rng(), list[float](), asyncio.get_running_loop().time
    moves = list(datagrams.poisson(case.handovers_per_s, case.duration_s, rng))
    if 2 * len(moves) > case.hosts:
        raise TcamlabError(f"{len(moves)} handovers need {2 * len(moves)} hosts, not {case.hosts}")
    spares = math.ceil(len(moves) / min(case.hosts, 5 * case.k**2 // 2)) + 1
    async with lab.network(case.options(lab, spares)) as network:
        pinger, hosts = Pinger(network), rng.sample(list(network.topology.hosts), 2 * len(moves))
        pairs, arrivals = list(zip(hosts[::2], hosts[1::2], strict=True)), Counter[str]()
        await network.announce_hosts()
        for pair in pairs:
            await pinger.ping(*pair)
        await network.settle()
        before, _ = totals(network)

        async def hand_over(host: str, peer: str) -> None:
            here = network.topology.hosts[host].port.switch
            edges = [
                edge
                for edge in network.plan.spare_ports
                if edge != here and arrivals[edge] < spares
            ]
            arrivals[edge := rng.choice(edges)] += 1
            await network.move_host(host, edge)
            start, tries = time(), set()
            for _ in range(_MAX_TRIES):
                tries.add(tasks.create_task(pinger.ping(host, peer)))
                done, tries = await asyncio.wait(
                    tries, timeout=_RETRY_S, return_when="FIRST_COMPLETED"
                )
                if any(task.result() is not None for task in done):
                    waited = 1000 * (time() - start)
                    await asyncio.sleep(1)
                    if (usual := await pinger.ping(host, peer)) is not None:
                        delays.append(waited - usual)
                    return

        async with asyncio.TaskGroup() as tasks:
            await datagrams.play(moves, lambda number: tasks.create_task(hand_over(*pairs[number])))
        writes = totals(network)[0] - before
    is_papers = (case.routing, case.k, case.profile) == ("fabric", 12, "software")
    row = {
        "median_ms": quantile(delays, 0.5),
        "p99_ms": quantile(delays, 0.99),
        "writes_per_handover": writes / max(1, len(moves)),
        "lost": len(moves) - len(delays),
        "published_median_ms": 8.0 if is_papers else None,
        "published_p99_ms": 17.0 if is_papers else None,
    }
    return Result(row, {"flows": [{"delay_ms": delay} for delay in delays]})


EXPERIMENT = Experiment(
    "handover",
    __doc__,
    HandoverCase,
    [
        *grid(routing=["fabric"], k=[4, 8, 12], profile=["software"]),
        *grid(routing=["fabric", "path"], k=[4], profile=PROFILES[1:]),
    ],
    measure,
    plots,
    live_cases=grid(routing=["fabric"], k=[4], profile=["software"]),
    live_defaults={"hosts": 40, "handovers_per_s": 2, "duration_s": 6},
)
