"""Throughput and delay as workers are added, under saturation (Maestro, section 4.4).

Workers have stated service times and share nothing, so this shows what each design of dispatch can
make of them. With four switches, one that gives each switch to a worker can use only four.
"""

from collections.abc import Iterator
from typing import Annotated, get_args

from pydantic import Field

from tcamlab.controller.options import Dispatch
from tcamlab.testbed.experiments.maestro.overload import LoadCase, under_load
from tcamlab.testbed.results.data import Result, Run
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.case import Seconds
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.traffic.loadgen import spread

_DESIGNS = [each for each in get_args(Dispatch) if each != "first-come"]


class ScalingCase(LoadCase):
    """The settings of one row of `scaling`."""

    dispatch: Dispatch = "round-robin"
    request_cost_ms: Annotated[float, Field(ge=0.001, le=1000)] = 0.5
    duration_s: Seconds = 1


async def measure(case: ScalingCase, lab: Lab) -> Result:
    """Saturate the controller, and measure its throughput and the probe's delay."""
    rng = lab.rng()
    rates = spread(case.load * case.capacity, case.switches, case.rates, rng)
    async with under_load(case, lab, {"dispatch": case.dispatch, "queue_size": 64}) as (load, _):
        await load.offer(rates, case.duration_s / 2, rng)
        load.reset()
        await load.offer(rates, case.duration_s, rng)
        rate = sum(tally.answered for tally in load.tallies()) / case.duration_s
        row = {
            "requests_per_s": rate,
            "busy_workers": rate * case.request_cost_ms / 1000,
            "probe_delay_ms": load.probe_delay_ms(),
        }
    return Result(row)


def plots(run: Run) -> Iterator[Plot]:
    for number, switches in enumerate(dict.fromkeys(row["switches"] for row in run.rows), 1):
        lines: dict[str, list[tuple[float, float]]] = {}
        for row in run.rows:
            if row["switches"] == switches and not row.get("spoiled"):
                lines.setdefault(row["dispatch"], []).append(
                    (row["workers"], row["requests_per_s"])
                )
        yield Plot(
            f"scaling-{number}", f"{switches} switches", "marks", lines, "workers", "requests/s"
        )


EXPERIMENT = Experiment(
    "scaling",
    __doc__,
    ScalingCase,
    [
        *grid(switches=[79], rates=["skewed"], dispatch=_DESIGNS, workers=[1, 2, 4, 7]),
        *grid(switches=[4], rates=["uniform"], dispatch=_DESIGNS, workers=[1, 2, 4, 7]),
    ],
    measure,
    plots,
    live_cases=grid(switches=[4], rates=["uniform"], dispatch=_DESIGNS[::2], workers=[1, 2, 7]),
    # Slow workers, so that one machine can offer twice what they serve.
    live_defaults={"batch_cost_ms": 1, "request_cost_ms": 5, "duration_s": 4},
    needs_mininet=False,
    calls=0,
)
