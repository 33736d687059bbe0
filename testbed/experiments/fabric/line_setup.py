"""The time to set up a new flow along a line of switches (the fabric paper, III and IV-A).

It is measured as in `flow-setup`, under `path` routing. `software` is fitted to the row with one
switch, and the others are predictions.
"""

from itertools import pairwise, product
from typing import Annotated

from pydantic import Field

from tcamlab.controller import ControllerOptions
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.experiments.fabric.flow_setup import Cores, plots, time_flows
from tcamlab.testbed.network.options import ProfileName
from tcamlab.testbed.results.data import Result
from tcamlab.testbed.runner.case import Case, Rate, Seconds
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.topo.model import Topology
from tcamlab.testbed.traffic import datagrams

_PUBLISHED_MS = {1: (0.75, 2.0), 4: (1.22, 3.7), 8: (1.8, 12.0)}
"""The paper's measured median and 99th percentile, by the number of hops.

From the spread of one switch alone, the paper predicts medians of 1.25 and 1.55.
"""


class LineCase(Case):
    """The settings of one row of `line-setup`."""

    hops: Annotated[int, Field(ge=1, le=64)] = 1
    profile: ProfileName = "software"
    hosts: Annotated[int, Field(ge=1, le=120)] = 100
    """The number of hosts at each end of the line."""
    flows_per_s: Rate = 1000
    duration_s: Seconds = 2
    cores: Cores = 1


async def measure(case: LineCase, lab: Lab) -> Result:
    """Build the line of switches, and time flow setups from one end to the other."""
    topology, rng = Topology(), lab.rng()
    line = [topology.add_switch() for _ in range(case.hops)]
    ends = [[topology.add_host(s).name for _ in range(case.hosts)] for s in (line[0], line[-1])]
    for near, far in pairwise(line):
        topology.add_link(near, far)
    arrivals = list(datagrams.poisson(case.flows_per_s, case.duration_s, rng))
    if len(arrivals) > case.hosts**2:
        raise TcamlabError(f"{len(arrivals)} flows need more hosts: these allow {case.hosts**2}")
    pairs = rng.sample(list(product(ends[0], ends[1])), len(arrivals))
    controller = ControllerOptions(routing="path", timeouts="random:60s", write_cores=case.cores)
    options = lab.options(case, profile=case.profile, controller=controller)
    published = _PUBLISHED_MS.get(case.hops) if case.profile == "software" else None
    async with lab.network(options, topology) as network:
        return await time_flows(network, arrivals, pairs, published)


EXPERIMENT = Experiment(
    "line-setup",
    __doc__,
    LineCase,
    grid(cores=[48, 1], hops=[1, 4, 8], profile=["software"]),
    measure,
    plots,
    live_defaults={"hosts": 20, "flows_per_s": 100},
)
