"""Your captures, through a switch and its controller, under each timeout policy and TCAM size.

The cost is misses, plus packets dropped because the TCAM was full, plus evictions.
"""

import atexit
from functools import lru_cache

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.experiments.smarttime.timeouts import PolicyCase, play, plots
from tcamlab.testbed.results.data import Result
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.traffic.replay.trace import FlowKind, Trace


class ReplayCase(PolicyCase):
    """The settings of one row of `replay`."""

    captures: tuple[str, ...] = ()
    """The files that form the trace."""
    flow: FlowKind = "pair"


@lru_cache(maxsize=1)
def read_trace(captures: tuple[str, ...], flow: FlowKind) -> Trace:
    """Read captures into a trace. It is cached, since the next case mostly wants the same one."""
    if not captures:
        raise TcamlabError("replay needs a capture: tcamlab replay FILE...")
    trace = Trace()
    atexit.register(trace.__exit__)
    trace.read(captures, flow)
    return trace


async def measure(case: ReplayCase, lab: Lab) -> Result:
    """Play the case's captures under its timeout policy."""
    return await play(read_trace(case.captures, case.flow), case, lab)


EXPERIMENT = Experiment(
    "replay",
    __doc__,
    ReplayCase,
    grid(policy=["steered"], tcam_size=[750]),
    measure,
    plots,
    clocks=("virtual",),
    is_recorded=False,  # its record would be larger than the capture
)
