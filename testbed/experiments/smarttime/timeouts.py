"""Idle-timeout policies, by what they cost a switch with a small TCAM (SmartTime, section 6.1).

The cost is misses, plus packets dropped because the TCAM was full, plus evictions.
"""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from tcamlab.controller import ControllerOptions
from tcamlab.controller.timeouts import policy_factory
from tcamlab.testbed.network.options import ProfileName
from tcamlab.testbed.results.data import Result, Run
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.case import Case, Seconds
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.traffic.replay import player
from tcamlab.testbed.traffic.replay.belady import fewest_misses
from tcamlab.testbed.traffic.replay.trace import Trace
from tcamlab.testbed.traffic.replay.workloads import WORKLOADS

POLICIES = ("static:1s", "random:5s", "smarttime", "steered")


def _check_policy(policy: str) -> str:
    policy_factory(policy)
    return policy


class PolicyCase(Case):
    """The settings that `timeouts` and `replay` share."""

    policy: Annotated[str, AfterValidator(_check_policy)] = "steered"
    tcam_size: Annotated[int, Field(ge=1, le=131_072)] = 250
    profile: ProfileName = "ideal"
    belady: bool = False
    """Whether to add the fewest misses that any policy could have."""


class TimeoutsCase(PolicyCase):
    """The settings of one row of `timeouts`."""

    workload: Literal["bursty", "zipf", "periodic", "churn", "scan"] = "bursty"
    scale: Annotated[int, Field(ge=2, le=1_000_000)] = 600
    """About how many flows the workload has at a time."""
    duration_s: Seconds = 60


async def play(trace: Trace, case: PolicyCase, lab: Lab) -> Result:
    """Play a trace through one switch under the case's timeout policy, and return its cost."""
    controller = ControllerOptions(timeouts=case.policy, queue_size=10_000)
    options = lab.options(
        case, topo="single:2", profile=case.profile, tcam_size=case.tcam_size, controller=controller
    )
    async with lab.network(options, apps=[player.PerFlow()]) as network:
        result = await player.play(trace, network)
    if case.belady:
        result.row["belady_misses"] = fewest_misses((flow for _, flow in trace), case.tcam_size)
    return result


async def measure(case: TimeoutsCase, lab: Lab) -> Result:
    """Generate the case's workload, and play it under its timeout policy."""
    with Trace() as trace:
        trace.extend(WORKLOADS[case.workload](case.scale, case.duration_s, lab.rng()))
        return await play(trace, case, lab)


def plots(run: Run) -> Iterator[Plot]:
    group = "workload" if "workload" in run.varied else "tcam_size"
    costs = run.bars("cost", group)
    bounds = {row[group]: row["belady_misses"] for row in run.rows if "belady_misses" in row}
    if bounds:
        costs["Belady's bound"] = list(bounds.items())
    yield Plot("cost", "Misses + drops + evictions", "bars", costs, group, "cost")
    for number, value in enumerate(dict.fromkeys(row[group] for row in run.rows), 1):
        entries = run.series("occupancy", "at_s", "entries", **{group: value})
        title = f"TCAM occupancy, {group} {value}"
        yield Plot(f"occupancy-{number}", title, "lines", entries, "s", "entries")


EXPERIMENT = Experiment(
    "timeouts",
    __doc__,
    TimeoutsCase,
    grid(workload=WORKLOADS, policy=POLICIES, tcam_size=[250]),
    measure,
    plots,
    live_cases=grid(workload=["bursty"], policy=POLICIES, tcam_size=[250]),
    live_defaults={"duration_s": 20},
    calls=0,
)
