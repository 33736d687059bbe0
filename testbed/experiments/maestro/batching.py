"""Fixed batch sizes against Maestro's adaptive threshold (section 4.3).

Small batches waste the controller on fixed costs, and large ones make every request wait. In the
row with steps, the load falls to 40% and to 25% of its value, and climbs back.
"""

import asyncio
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from tcamlab.testbed.experiments.maestro.overload import LoadCase, under_load
from tcamlab.testbed.results.data import Result, Row, Run, average
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.traffic.loadgen import spread

_STEPS = (1, 0.4, 0.25, 0.4, 1)
_SAMPLES_PER_STEP = 100


class BatchingCase(LoadCase):
    """The settings of one row of `batching`."""

    batch: Literal["adaptive"] | Annotated[int, Field(ge=1, le=100_000)] = "adaptive"
    steps: bool = False


async def measure(case: BatchingCase, lab: Lab) -> Result:
    """Offer the load, and measure throughput, probe delay and the batching threshold."""
    rng, time = lab.rng(), asyncio.get_running_loop().time
    rates = spread(case.load * case.capacity, case.switches, case.rates, rng)
    steps = _STEPS if case.steps else (1,)
    # Short queues, so that the backlog of one step does not last through the next.
    chosen = {"batch_size": 0 if case.batch == "adaptive" else case.batch, "queue_size": 32}
    samples: list[Row] = []
    async with under_load(case, lab, chosen) as (load, controller):

        async def watch(step: float) -> None:
            for _ in range(_SAMPLES_PER_STEP - 1):
                threshold = controller.intake.batching[0].threshold
                samples.append(
                    {"at_s": time() - start, "load": case.load * step, "threshold": threshold}
                )
                await asyncio.sleep(case.duration_s / _SAMPLES_PER_STEP)

        await load.offer(rates, case.duration_s / 5, rng)
        load.reset()
        start = time()
        for step in steps:
            now = [rate * step for rate in rates]
            await asyncio.gather(load.offer(now, case.duration_s, rng), watch(step))
        row = {
            "requests_per_s": sum(tally.answered for tally in load.tallies()) / (time() - start),
            "probe_delay_ms": load.probe_delay_ms(),
            "mean_threshold": average([sample["threshold"] for sample in samples]),
        }
    return Result(row, {"thresholds": samples})


def plots(run: Run) -> Iterator[Plot]:
    steady = [row for row in run.rows if not row["steps"]]
    for column, title in (("requests_per_s", "Throughput"), ("probe_delay_ms", "Probe delay")):
        bars = run.bars(column, group="batch", rows=steady)
        yield Plot(column, title, "bars", bars, "batch size", column)
    timeline = run.series("thresholds", "at_s", "threshold", steps=True)
    yield Plot("threshold", "The threshold as load steps down and up", "steps", timeline, "s")


EXPERIMENT = Experiment(
    "batching",
    __doc__,
    BatchingCase,
    [
        *grid(load=[0.5, 0.8, 2], batch=[1, 10, 50, 500, "adaptive"], steps=[False]),
        *grid(load=[2], batch=["adaptive"], steps=[True]),
    ],
    measure,
    plots,
    # Every time is twenty times the virtual clock's, so that one machine can offer the load.
    live_defaults={"batch_cost_ms": 2, "request_cost_ms": 1, "delay_bound_ms": 60, "duration_s": 5},
    needs_mininet=False,
    calls=0,
)
