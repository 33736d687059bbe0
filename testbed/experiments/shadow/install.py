"""What a Write takes with and without a software layer (ShadowSwitch, figures 2 and 3).

First, bursts of independent rules in each priority order, and their deletion. Then one rule that
outranks and overlaps some of those in the TCAM, which leave unless a direct install is cheaper.
"""

import asyncio
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from tcamlab.core import program
from tcamlab.core.rules import Change, Op, Rule
from tcamlab.testbed.network.options import ProfileName
from tcamlab.testbed.results.data import Result, Run
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.case import Case
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.traffic import datagrams

_MIDDLE = 100_000


class InstallCase(Case):
    """The settings of one row of `shadow-install`."""

    profile: ProfileName = "shadowswitch-hw"
    shadow: bool = False
    operation: Literal["same", "increasing", "decreasing", "delete", "overlap"] = "same"
    """Inserts in an order of priority, deletes, or one insert over a table of `rules`."""
    rules: Annotated[int, Field(ge=1, le=100_000)] = 200
    overlapping: Annotated[int, Field(ge=0, le=100_000)] = 0
    """For `overlap`: how many of the table's rules the one insert overlaps."""


async def measure(case: InstallCase, lab: Lab) -> Result:
    """Prepare the table, and time the case's one Write."""
    step = {"increasing": 1, "decreasing": -1}.get(case.operation, 0)

    def rule(number: int) -> Rule:
        return program.rule(
            program.forward(2),
            priority=_MIDDLE + 1 + step * number,
            ipv4_dst=datagrams.synthetic_address(number),
            l4_dst=2 if number < case.overlapping else 1,
        )

    options = lab.options(
        case, topo="single:2", profile=case.profile, shadow=case.shadow, controller=None
    )
    changes = [Change(Op.INSERT, rule(number)) for number in range(case.rules)]
    time = asyncio.get_running_loop().time
    async with lab.network(options) as network:
        client = await network.client("s1")
        if case.operation in ("delete", "overlap"):
            await client.write(changes)
        if case.operation == "delete":
            changes = [Change(Op.DELETE, change.rule) for change in changes]
        elif case.operation == "overlap":
            stats = await client.device.stats()
            while stats["entries"] < min(case.rules, stats["capacity"] or case.rules):
                before = stats["entries"]
                await asyncio.sleep(0.6)
                if (stats := await client.device.stats())["entries"] == before:
                    break
            changes = [
                Change(Op.INSERT, program.rule(program.DROP, priority=3 * _MIDDLE, l4_dst=2))
            ]
        request, start = client.write_request(changes), time()
        await client.device.write(request)
        return Result({"write_ms": 1000 * (time() - start)})


def plots(run: Run) -> Iterator[Plot]:
    bursts = [row for row in run.rows if row["operation"] != "overlap"]
    lines = run.bars("write_ms", "rules", bursts)
    yield Plot("bursts", "A Write of many rules", "marks", lines, "rules", "ms", log_y=True)
    lines = run.bars("write_ms", "overlapping", [row for row in run.rows if row not in bursts])
    title = "One insert over rules in the TCAM"
    yield Plot("overlap", title, "marks", lines, "rules that it overlaps", "ms", log_y=True)


_BURSTS = ("same", "increasing", "decreasing", "delete")
_BOTH = (False, True)

EXPERIMENT = Experiment(
    "shadow-install",
    __doc__,
    InstallCase,
    [
        *grid(shadow=_BOTH, operation=_BURSTS, rules=[10, 200, 800], overlapping=[0]),
        *grid(shadow=_BOTH, operation=["overlap"], rules=[25, 100, 200], overlapping=[1, 10, 25]),
    ],
    measure,
    plots,
    live_cases=[
        *grid(shadow=_BOTH, operation=_BURSTS, rules=[200], overlapping=[0]),
        *grid(shadow=_BOTH, operation=["overlap"], rules=[200], overlapping=[1, 25]),
    ],
)
