"""How an overloaded controller shares itself between switches (Maestro, section 4.2).

Each switch's answers are compared with its weighted max-min share of all that were answered.
"""

from collections.abc import Iterator
from typing import Annotated, get_args

from pydantic import Field

from tcamlab.controller.options import Dispatch
from tcamlab.testbed.experiments.maestro.overload import LoadCase, under_load
from tcamlab.testbed.results.data import Result, Run
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.traffic.loadgen import deviations, spread


class FairnessCase(LoadCase):
    """The settings of one row of `fairness`."""

    dispatch: Dispatch = "round-robin"
    weighted: bool = False
    """Whether switches have the weights 1, 2 and 3 in turn."""
    workers: Annotated[int, Field(ge=1, le=64)] = 4


async def measure(case: FairnessCase, lab: Lab) -> Result:
    """Overload the controller, and compare each switch's answers with its fair share."""
    rng = lab.rng()
    rates = spread(case.load * case.capacity, case.switches, case.rates, rng)
    weights = [1 + index % 3 if case.weighted else 1 for index in range(case.switches)]
    named = {f"s{number}": weight for number, weight in enumerate(weights, 1)}
    async with under_load(case, lab, {"dispatch": case.dispatch, "weights": named}) as (load, ours):
        await load.offer(rates, case.duration_s / 5, rng)  # warm up, until the queues are steady
        load.reset()
        await load.offer(rates, case.duration_s, rng)
        tallies, stats = load.tallies(), ours.stats()
        off = deviations(tallies, weights)
        row = {
            "requests_per_s": sum(tally.answered for tally in tallies) / case.duration_s,
            "max_deviation": max(map(abs, off)),
            "probe_delay_ms": load.probe_delay_ms(),
            "queued": stats["queued"],
            "overflow": sum(switch["overflow"] for switch in stats["switches"].values()),
        }
        samples = [
            {"switch": name, "sent": tally.sent, "answered": tally.answered, "deviation": each}
            for name, tally, each in zip(named, tallies, off, strict=True)
        ]
    return Result(row, {"switches": samples})


def plots(run: Run) -> Iterator[Plot]:
    title, off = "Deviation from the max-min share", run.series("switches", "deviation")
    yield Plot("deviation", title, "cdf", off, "fraction of the share")
    delays = {"probe": [(run.label(row), row["probe_delay_ms"] or 0) for row in run.rows]}
    yield Plot("probe", "The probe's mean delay", "bars", delays, y_label="ms", log_y=True)


EXPERIMENT = Experiment(
    "fairness",
    __doc__,
    FairnessCase,
    [
        *grid(dispatch=get_args(Dispatch), load=[2], weighted=[False]),
        *grid(dispatch=["round-robin"], load=[2], weighted=[True]),
    ],
    measure,
    plots,
    # Slow workers, so that one machine can offer twice what they serve.
    live_defaults={"batch_cost_ms": 1, "request_cost_ms": 4, "duration_s": 15},
    needs_mininet=False,
    calls=0,
)
