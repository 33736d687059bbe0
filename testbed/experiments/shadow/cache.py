"""The TCAM as a cache of a larger table, under Zipf traffic whose hot set shifts.

There is a flow for each entry. In every period, some flows swap places in the order of popularity.
The bound is what the busiest entries of each period would carry if there were no dependencies and
moves took no time. A packet is misforwarded if it leaves by another port than its rule's.
"""

import asyncio
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from tcamlab.core import program
from tcamlab.core.rules import Change, Op, Rule
from tcamlab.core.rules.classifier import Classifier
from tcamlab.testbed.network.options import ProfileName
from tcamlab.testbed.results.data import Result, Row, Run
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.case import Case, Rate, Seconds
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.traffic import classbench, datagrams

_PORTS = 8


def _check_rules_file(rules: int | str) -> int | str:
    if isinstance(rules, str):
        classbench.read_rules(Path(rules), _PORTS)
    return rules


class CacheCase(Case):
    """The settings of one row of `shadow-cache`."""

    rules: Annotated[
        Annotated[int, Field(ge=1, le=100_000)] | str,
        Field(union_mode="left_to_right"),
        AfterValidator(_check_rules_file),
    ] = 5000
    """A ClassBench file, or how many rules to generate."""
    tcam_size: Annotated[int, Field(ge=1, le=131_072)] = 896
    profile: ProfileName = "bcm-1.3"
    packets_per_s: Rate = 2000
    zipf: Annotated[float, Field(ge=0, le=5)] = 1.0
    period_s: Seconds = 30
    periods: Annotated[int, Field(ge=1, le=1000)] = 3
    """How many periods to measure. Before them is one more, in which the TCAM fills."""
    shift: Annotated[float, Field(ge=0, le=1)] = 0.25
    """The share of flows that swap places in popularity at the start of each period."""


async def measure(case: CacheCase, lab: Lab) -> Result:
    """Install the rules, send Zipf traffic, and measure the share that the TCAM carries."""
    rng = lab.rng()
    if isinstance(case.rules, str):
        rules = classbench.read_rules(Path(case.rules), _PORTS)
    else:
        rules = classbench.parse_rules(classbench.generate(case.rules, rng), "generated", _PORTS)
    truth: Classifier[Rule] = Classifier()
    for rule in rules:
        truth.add(rule.match, rule.priority, rule)
    packets = (classbench.packet_for(rule.match, rng) for rule in rules)
    winners = {frame: hit for key, frame in packets if (hit := truth.lookup(key))}
    ranking = rng.sample(list(winners), len(winners))
    weights = list(accumulate(rank**-case.zipf for rank in range(1, len(ranking) + 1)))

    options = lab.options(
        case,
        topo=f"single:{_PORTS}",
        profile=case.profile,
        tcam_size=case.tcam_size,
        shadow=True,
        controller=None,
    )
    totals: Counter[str] = Counter()
    timeline: list[Row] = []
    async with lab.network(options) as network:
        client, send = await network.client("s1"), network.nic("h1").send
        await client.write([Change(Op.MODIFY, program.default(program.DROP))])
        await client.write(Change(Op.INSERT, rule) for rule in rules)
        for port in range(1, _PORTS + 1):

            def heard(frame: bytes, _: float, port: int = port) -> None:
                totals["received"] += 1
                totals["wrong"] += frame not in winners or winners[frame].action.args != (port,)

            network.nic(f"h{port}").listen(heard)

        in_software, seconds = 0, max(1, round(case.period_s))
        for period in range(case.periods + 1):
            is_measured = period > 0
            moved = rng.sample(range(len(ranking)), int(case.shift * len(ranking)))
            for place, frame in zip(moved, [ranking[n] for n in sorted(moved)], strict=True):
                ranking[place] = frame
            hits: Counter[Rule] = Counter()
            for _ in range(seconds):
                frames = rng.choices(
                    ranking, cum_weights=weights, k=max(1, int(case.packets_per_s))
                )
                hits.update(winners[frame] for frame in frames)
                await datagrams.play(((n / len(frames), f) for n, f in enumerate(frames, 1)), send)
                stats = await client.device.stats()
                before, in_software = (
                    in_software,
                    stats["shadow"]["software_packets"] + stats["drops"].get("software_budget", 0),
                )
                hit = len(frames) - (in_software - before)
                totals["sent"] += len(frames)
                if is_measured:
                    totals.update(measured=len(frames), hit=hit)
                timeline.append(
                    {
                        "at_s": len(timeline) + 1,
                        "tcam_hit_fraction": hit / len(frames),
                        "entries": stats["entries"],
                    }
                )
            if is_measured:
                totals["bound"] += sum(n for _, n in hits.most_common(case.tcam_size))
        await asyncio.sleep(0.2)
    row = {
        "tcam_hit_fraction": totals["hit"] / totals["measured"],
        "bound_fraction": totals["bound"] / totals["measured"],
        "misforwarded": totals["wrong"],
        "lost": totals["sent"] - totals["received"],
        "entries": len(rules),
        "covers": stats["shadow"]["covers"],
    }
    return Result(row, {"timeline": timeline})


def plots(run: Run) -> Iterator[Plot]:
    hits = run.series("timeline", "at_s", "tcam_hit_fraction")
    yield Plot("hits", "The share of packets that the TCAM carries", "lines", hits, "s")
    yield Plot(
        "occupancy",
        "TCAM occupancy",
        "steps",
        run.series("timeline", "at_s", "entries"),
        "s",
        "entries",
    )


EXPERIMENT = Experiment(
    "shadow-cache",
    __doc__,
    CacheCase,
    grid(rules=[5000], tcam_size=[896]),
    measure,
    plots,
    live_defaults={"packets_per_s": 1000, "period_s": 15, "periods": 2},
    calls=0,
)
