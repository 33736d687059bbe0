"""How long a switch takes to insert, modify and delete rules (Mazu, section 3.3).

A burst goes to the switch as one Write while traffic flows. A rule's time is when the first packet
that follows it leaves the switch, and its delay is the gap since the rule before. `total_ms`
ends with the last rule's packet, and `acknowledged_ms` with the Write's answer.
"""

import asyncio
from collections.abc import Iterator, Sequence
from itertools import pairwise
from random import Random
from statistics import pstdev
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tcamlab.core import program
from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.profile import load_profile
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.rules import Change, Op, Rule
from tcamlab.testbed.backends.virtual import VirtualNetwork
from tcamlab.testbed.experiments.mazu.probing import probe_order
from tcamlab.testbed.network.network import Network
from tcamlab.testbed.network.options import STOCK, ProfileName
from tcamlab.testbed.results.data import Result, Row, Run, average, quantile
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.case import Case
from tcamlab.testbed.runner.experiment import Experiment
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.traffic import datagrams

_OLD_PORT, _NEW_PORT = 2, 3
_MIDDLE = 100_000
_TOO_COARSE = 1.25
_PROBE_EVERY_S, _DILATED_PROBE_EVERY_S = 0.0002, 0.0015
"""The most wall time between probes: undilated, and dilated, when they cross the relay."""


class WriteCase(Case):
    """The settings of one row of `write-latency`."""

    profile: ProfileName = "bcm-1.3"
    operation: Literal["insert", "modify", "delete"] = "insert"
    order: Literal["same", "increasing", "decreasing"] = "same"
    """The order of the priorities within the burst."""
    burst: Annotated[int, Field(ge=2, le=50_000)] = 100
    occupancy: Annotated[int, Field(ge=0, le=50_000)] = 0
    """Rules in the table beforehand, counting those to be modified or deleted."""
    others: Literal["same", "lower", "higher"] = "same"
    """The priority of the rules that are not in the burst."""
    polls: Annotated[int, Field(ge=0, le=100)] = 0
    """Reads of all counters during the burst."""
    runs: Annotated[int, Field(ge=1, le=1000)] = 5
    """How many times to repeat the burst, each with another seed."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.operation != "insert" and self.occupancy < self.burst:
            raise ValueError(f"to {self.operation} {self.burst} rules, occupancy must be as many")
        needed = self.occupancy + (self.burst if self.operation == "insert" else 0)
        profile = load_profile("ideal" if self.profile == STOCK else self.profile)
        entries = profile.for_key(program.key_bits()).tcam.entries
        if entries is not None and needed > entries:
            raise ValueError(f"burst and occupancy need {needed} entries; the TCAM has {entries}")
        return self


# Each is (profile, operation, order, burst, occupancy, others, polls), with the paper's
# milliseconds per rule and the statistic that they are.
_CASES: dict[tuple[object, ...], tuple[float, str] | None] = {
    ("bcm-1.0", "insert", "same", 100, 0, "same", 0): (3.12, "median"),
    ("bcm-1.0", "insert", "same", 200, 0, "same", 0): (3.02, "median"),
    ("bcm-1.0", "insert", "same", 400, 0, "same", 0): (3.14, "mean"),
    ("bcm-1.0", "insert", "increasing", 100, 0, "same", 0): (9.47, "mean"),
    ("bcm-1.0", "insert", "increasing", 200, 0, "same", 0): (17.66, "mean"),
    ("bcm-1.0", "insert", "decreasing", 100, 0, "same", 0): (8.19, "mean"),
    ("bcm-1.0", "insert", "decreasing", 200, 0, "same", 0): (15.5, "mean"),
    ("bcm-1.0", "insert", "same", 50, 400, "higher", 0): (4.0, "roughly"),
    ("bcm-1.0", "insert", "same", 100, 100, "higher", 0): None,
    ("bcm-1.0", "insert", "same", 100, 400, "higher", 0): None,
    ("bcm-1.0", "insert", "same", 100, 100, "lower", 0): (20.0, "roughly"),
    ("bcm-1.0", "insert", "same", 100, 400, "lower", 0): None,
    ("bcm-1.0", "insert", "same", 100, 500, "same", 0): (3.56, "mean"),
    ("bcm-1.0", "insert", "same", 100, 500, "same", 2): (8.53, "mean"),
    ("bcm-1.0", "modify", "same", 100, 100, "same", 0): (30.0, "at least"),
    ("bcm-1.0", "modify", "same", 200, 200, "same", 0): (60.0, "at least"),
    ("bcm-1.0", "delete", "same", 200, 200, "same", 0): None,
    ("bcm-1.3", "insert", "same", 100, 0, "same", 0): (1.09, "mean"),
    ("bcm-1.3", "insert", "same", 200, 0, "same", 0): (1.08, "mean"),
    ("bcm-1.3", "insert", "same", 400, 0, "same", 0): (1.09, "mean"),
    ("bcm-1.3", "insert", "increasing", 100, 0, "same", 0): (7.75, "mean"),
    ("bcm-1.3", "insert", "increasing", 200, 0, "same", 0): (16.81, "mean"),
    # The paper says "about 1 ms", and that it is as for equal priorities, so we take those.
    ("bcm-1.3", "insert", "decreasing", 100, 0, "same", 0): (1.09, "mean"),
    ("bcm-1.3", "insert", "decreasing", 200, 0, "same", 0): (1.08, "mean"),
    ("bcm-1.3", "modify", "same", 100, 100, "same", 0): (2.0, "mean"),
    ("bcm-1.3", "modify", "same", 200, 200, "same", 0): (2.0, "mean"),
    ("bcm-1.3", "delete", "same", 200, 200, "same", 0): None,
    ("intel", "insert", "same", 400, 0, "same", 0): (1.11, "mean"),
    ("intel", "insert", "same", 800, 0, "same", 0): (1.17, "median"),
    ("intel", "insert", "increasing", 800, 0, "same", 0): (1.18, "median"),
    ("intel", "insert", "decreasing", 800, 0, "same", 0): None,
    ("intel", "modify", "same", 100, 100, "same", 0): (1.0, "mean"),
    ("intel", "modify", "same", 200, 200, "same", 0): (1.0, "mean"),
    ("intel", "delete", "same", 200, 200, "same", 0): None,
    ("tofino", "insert", "same", 819, 0, "same", 0): (0.0578, "mean"),  # 47.33 ms in all
    ("tofino", "insert", "increasing", 200, 0, "same", 0): None,
    ("hp-5406zl", "insert", "same", 100, 0, "same", 0): None,
    ("pica8-p3290", "insert", "same", 100, 0, "same", 0): None,
}
_COLUMNS = ("profile", "operation", "order", "burst", "occupancy", "others", "polls")


async def measure(case: WriteCase, lab: Lab) -> Result:
    """Write the burst `runs` times, and measure the gaps between its rules taking effect."""
    gaps: list[float] = []
    totals, answers, samples = [], [], []
    for repeat in range(case.runs):
        options = lab.options(case, repeat, topo="single:3", profile=case.profile, controller=None)
        async with lab.network(options) as network:
            times, answered = await _burst(case, network, lab.rng(repeat))
        totals.append(times[-1])
        answers.append(answered)
        gaps += [after - before for before, after in pairwise(times)]
        if not repeat:
            step = {"insert": 1, "modify": 0, "delete": -1}[case.operation]
            samples = [
                {"rule": n, "at_ms": at, "delay_ms": gap, "entries": case.occupancy + step * n}
                for n, (at, gap) in enumerate(zip(times[1:], gaps, strict=True), 2)
            ]
    published = _CASES.get(tuple(getattr(case, column) for column in _COLUMNS)) or (None, None)
    row = {
        "mean_ms": average(gaps),
        "median_ms": quantile(gaps, 0.5),
        "published_ms": published[0],
        "published_as": published[1],
        "sd_ms": pstdev(gaps),
        "total_ms": average(totals),
        "acknowledged_ms": average(answers),
    }
    is_honest = case.profile == STOCK or not load_profile(case.profile).data_plane.trails
    is_coarse = is_honest and sum(totals) > _TOO_COARSE * sum(answers) + 5 * case.runs
    coarse = "rules land faster than packets can show them: go by acknowledged_ms, or dilate more"
    delays = [{"delay_ms": gap} for gap in gaps]
    return Result(row, {"rules": samples, "delays": delays}, [coarse] if is_coarse else [])


async def _burst(case: WriteCase, network: Network, rng: Random) -> tuple[list[float], float]:
    """Write one burst, and return the ms to each rule's first packet, sorted, and to the answer."""
    client = await network.client("s1")
    changes, profile = await _prepare(case, client), network.plan.switches["s1"].profile
    plane = profile.data_plane
    trail_s = (plane.lag_ms + plane.per_rule_ms * (case.occupancy + case.burst)) / 1000
    await asyncio.sleep(trail_s)
    probes = [datagrams.stamped(datagrams.synthetic_headers(n), n) for n in range(case.burst)]
    send, loop = network.nic("h1").send, asyncio.get_running_loop()
    landed: dict[int, float] = {}

    def heard(frame: bytes, at: float) -> None:
        if stamp := datagrams.read_stamp(frame):
            landed.setdefault(stamp[0], at)

    network.nic(f"h{_NEW_PORT}").listen(heard)
    request = client.write_request(changes)

    async def answered() -> float:
        await client.device.write(request)
        return loop.time()

    start = loop.time()
    async with asyncio.TaskGroup() as tasks:
        write = tasks.create_task(answered())
        for number in range(case.polls):
            tasks.create_task(_poll(client, 0.05 * (number + 1)))
        if isinstance(network, VirtualNetwork):
            # Packets every moment would take for ever to simulate, and one that is sent just as
            # its rule changes finds the same.
            numbers = {change.rule.key: number for number, change in enumerate(changes)}

            def probe(applied: Sequence[Change]) -> None:
                for change in applied:
                    send(probes[numbers[change.rule.key]])

            network.targets["s1"].on_applied = probe
        else:
            tries_after_write = 0
            for number in probe_order(case.burst, landed, profile.tcam.first_group):
                send(probes[number])
                await asyncio.sleep(
                    rng.uniform(
                        0,
                        _PROBE_EVERY_S if dilation() == 1 else _DILATED_PROBE_EVERY_S / dilation(),
                    )
                )
                tries_after_write += write.done() and loop.time() > write.result() + trail_s
                if tries_after_write > 20 * case.burst:
                    break
    await datagrams.until_quiet(landed.__len__, 0.05 + trail_s)
    if len(landed) < case.burst:
        raise TcamlabError(f"no packet showed {case.burst - len(landed)} of the rules")
    return sorted(1000 * (at - start) for at in landed.values()), 1000 * (write.result() - start)


async def _prepare(case: WriteCase, client: Client) -> list[Change]:
    """Fill the table, and return the burst. Each of its changes turns one flow to port 3."""
    step = {"same": 0, "increasing": 1, "decreasing": -1}[case.order]
    other = {"same": _MIDDLE, "lower": 1, "higher": 2 * _MIDDLE}[case.others]

    def rule(number: int, port: int) -> Rule:
        priority = _MIDDLE + step * number if number < case.burst else other
        address = datagrams.synthetic_address(number)
        return program.rule(program.forward(port), priority=priority, ipv4_dst=address)

    first = case.burst if case.operation == "insert" else 0
    before = [Change(Op.INSERT, rule(first + n, _OLD_PORT)) for n in range(case.occupancy)]
    miss = program.forward(_NEW_PORT) if case.operation == "delete" else program.DROP
    await client.write([Change(Op.MODIFY, program.default(miss)), *before])
    await asyncio.sleep(0.02)
    return [Change(Op[case.operation.upper()], rule(n, _NEW_PORT)) for n in range(case.burst)]


async def _poll(client: Client, after_s: float) -> None:
    await asyncio.sleep(after_s)
    await client.read(usage=True)


def plots(run: Run) -> Iterator[Plot]:
    compared = [row for row in run.rows if row["published_ms"]]

    def ours(row: Row) -> float:
        return float(row["median_ms" if row["published_as"] == "median" else "mean_ms"])

    points = {
        str(profile): [(r["published_ms"], ours(r)) for r in compared if r["profile"] == profile]
        for profile in dict.fromkeys(row["profile"] for row in compared)
    }
    labels = "published, ms per rule", "measured, ms per rule"
    yield Plot("fidelity", "Measured against published", "parity", points, *labels, True, True)
    for number, profile in enumerate(dict.fromkeys(row["profile"] for row in run.rows), 1):
        shown = {"profile": profile, "others": "same", "polls": 0}
        if not run.series("rules", "rule", **shown):
            shown = {"profile": profile}
        delays = run.series("rules", "rule", "delay_ms", **shown)
        title = f"{profile}: the delay of each rule"
        yield Plot(f"per-rule-{number}", title, "lines", delays, "rule of the burst", "ms")
        spread = run.series("delays", "delay_ms", **shown)
        yield Plot(f"cdf-{number}", f"{profile}: delay per rule", "cdf", spread, "ms")
        entries = run.series("rules", "at_ms", "entries", **shown, operation="insert")
        title = f"{profile}: TCAM occupancy during inserts"
        yield Plot(f"occupancy-{number}", title, "steps", entries, "ms since the Write", "entries")


EXPERIMENT = Experiment(
    "write-latency",
    __doc__,
    WriteCase,
    [dict(zip(_COLUMNS, key, strict=True)) for key in _CASES],
    measure,
    plots,
    live_defaults={"runs": 1},
    calls=1.5,
)
