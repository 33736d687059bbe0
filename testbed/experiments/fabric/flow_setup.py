"""The time to set up a new flow across a carrier's backhaul (the fabric paper, IV-B and V-B).

Flows arrive as a Poisson process, between hosts of different pods. Each pings twice, and its setup
time is half the difference of the two round trips.
"""

import asyncio
from collections.abc import Iterator, Sequence
from random import Random
from typing import Annotated, Literal

from pydantic import Field

from tcamlab.controller import ControllerOptions
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.network.network import Network
from tcamlab.testbed.network.options import NetworkOptions, ProfileName
from tcamlab.testbed.results.data import Result, Run, quantile
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.case import Case, Rate, Seconds
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.topo.model import Topology
from tcamlab.testbed.traffic import datagrams
from tcamlab.testbed.traffic.pings import Pinger

_SECOND_PING_AFTER_S = 0.5
_PUBLISHED_MS = {
    ("path", 4): (5.8, 11.0),
    ("path", 8): (10.8, 26.8),
    ("path", 12): (16.1, 36.5),
    ("fabric", 4): (1.15, 2.6),
    ("fabric", 8): (2.9, 3.8),
    ("fabric", 12): (5.9, 7.7),
}

Cores = Annotated[int, Field(ge=1, le=1024)]
"""The number of cores on which the controller makes its Writes. Ours has 1; the paper's had 48."""


class BackhaulCase(Case):
    """The settings that the experiments on the `backhaul` topology share."""

    routing: Literal["fabric", "path", "flood", "shortest", "tunnels"] = "fabric"
    k: Annotated[int, Field(ge=4, le=30, multiple_of=2)] = 4
    profile: ProfileName = "software"
    hosts: Annotated[int, Field(ge=8, le=50_000)] = 800
    duration_s: Seconds = 2
    cores: Cores = 1

    def options(self, lab: Lab, spare_ports: int = 0) -> NetworkOptions:
        """Return the options of this case's network and controller."""
        controller = ControllerOptions(
            routing=self.routing, timeouts="random:60s", write_cores=self.cores
        )
        topo = f"backhaul:{self.k},{self.hosts}"
        return lab.options(
            self, topo=topo, profile=self.profile, controller=controller, spare_ports=spare_ports
        )


class SetupCase(BackhaulCase):
    """The settings of one row of `flow-setup`."""

    flows_per_s: Rate = 1000


def distant_pairs(topology: Topology, k: int, count: int, rng: Random) -> list[tuple[str, str]]:
    """Draw `count` distinct pairs of hosts, each with its two hosts in different pods."""
    pods = {
        h.name: (topology.switches[h.port.switch] - 1) // (5 * k // 2)
        for h in topology.hosts.values()
    }
    names, pairs = list(pods), dict[frozenset[str], tuple[str, str]]()
    if count > (most := len(names) ** 2 * (k - 1) // (4 * k)):
        raise TcamlabError(f"{count} flows need more hosts: {len(names)} allow {most}")
    while len(pairs) < count:
        a, b = rng.sample(names, 2)
        if pods[a] != pods[b]:
            pairs.setdefault(frozenset((a, b)), (a, b))
    return list(pairs.values())


def totals(network: Network) -> tuple[int, int]:
    """Return the updates written so far, and the packet-ins from switches that have no hosts."""
    switches, edges = network.controller.stats()["switches"], set(network.topology.edges())
    in_core = sum(each["packet_ins"] for name, each in switches.items() if name not in edges)
    return sum(each["updates"] for each in switches.values()), in_core


async def time_flows(
    network: Network,
    arrivals: Sequence[tuple[float, int]],
    pairs: Sequence[tuple[str, str]],
    published: tuple[float, float] | None,
) -> Result:
    """Start a flow between each pair at its arrival time, and measure the setup times.

    `published` is the paper's median and 99th percentile in milliseconds, if it has them.
    """
    pinger, delays = Pinger(network), list[float]()
    await network.announce_hosts()
    before = totals(network)

    async def flow(number: int) -> None:
        first = await pinger.ping(*pairs[number])
        await asyncio.sleep(_SECOND_PING_AFTER_S)
        second = await pinger.ping(*pairs[number])
        if first is not None and second is not None:
            delays.append((first - second) / 2)

    async with asyncio.TaskGroup() as tasks:
        await datagrams.play(arrivals, lambda number: tasks.create_task(flow(number)))
    writes, core_packet_ins = (new - old for new, old in zip(totals(network), before, strict=True))
    row = {
        "median_ms": quantile(delays, 0.5),
        "p99_ms": quantile(delays, 0.99),
        "writes_per_flow": writes / (2 * max(1, len(arrivals))),
        "core_packet_ins": core_packet_ins,
        "lost": len(arrivals) - len(delays),
        "published_median_ms": published and published[0],
        "published_p99_ms": published and published[1],
    }
    return Result(row, {"flows": [{"delay_ms": delay} for delay in delays]})


async def measure(case: SetupCase, lab: Lab) -> Result:
    """Time the setup of flows that arrive at random between hosts of different pods."""
    arrivals = list(datagrams.poisson(case.flows_per_s, case.duration_s, rng := lab.rng()))
    published = _PUBLISHED_MS.get((case.routing, case.k)) if case.profile == "software" else None
    async with lab.network(case.options(lab)) as network:
        pairs = distant_pairs(network.topology, case.k, len(arrivals), rng)
        return await time_flows(network, arrivals, pairs, published)


def plots(run: Run) -> Iterator[Plot]:
    for number, profile in enumerate(dict.fromkeys(row["profile"] for row in run.rows), 1):
        delays = run.series("flows", "delay_ms", profile=profile)
        yield Plot(f"cdf-{number}", f"{profile}: {run.experiment}", "cdf", delays, "ms", log_x=True)


PROFILES = ("software", "bcm-1.0", "bcm-1.3", "intel")

EXPERIMENT = Experiment(
    "flow-setup",
    __doc__,
    SetupCase,
    [
        *grid(routing=["flood"], k=[4], profile=["software"]),
        *grid(routing=["path", "fabric"], k=[4, 8, 12], profile=["software"]),
        *grid(routing=["path", "fabric"], k=[4], profile=PROFILES[1:]),
    ],
    measure,
    plots,
    live_cases=grid(routing=["path", "fabric"], k=[4], profile=["software"]),
    live_defaults={"hosts": 40, "flows_per_s": 100, "duration_s": 2},
)
