"""A scenario: flows across a network, while things happen to it.

A flow's setup time runs from its first packet being sent to any of its packets arriving. Its outage
is its longest silence after the first fault, less the gap between its packets. Both come from
received packets. A flow that never got through counts for as long as it waited.
"""

import asyncio
import math
from collections.abc import Iterator
from dataclasses import replace

import networkx as nx

from tcamlab.testbed import traffic
from tcamlab.testbed.experiments.definition import Experiment, Lab, grid
from tcamlab.testbed.network import Network
from tcamlab.testbed.runs.data import Result, Row, Run, quantile
from tcamlab.testbed.runs.plots import Plot
from tcamlab.testbed.scenario.flows import Flows, TimedFlow
from tcamlab.testbed.scenario.model import Scenario
from tcamlab.testbed.scenario.timeline import play_events

_MOST_LATE_S = 0.1


async def measure(case: Scenario, lab: Lab) -> Result:
    scenario, rng = case.chosen(), lab.rng()
    fault_s = min((e.at_s for e in scenario.events if e.do != "burst"), default=math.inf)
    async with lab.network(scenario.options(lab)) as network:
        await network.announce_hosts()
        flows = Flows(network, fault_s)
        bursts = [(event.traffic, event.at_s) for event in scenario.events if event.traffic]
        for given, offset_s in [*((each, 0) for each in scenario.traffic), *bursts]:
            flows.add(given, offset_s, scenario.duration_s, rng)
        late_s, _ = await asyncio.gather(flows.play(), play_events(scenario.events, network, flows))
        await traffic.until_quiet(flows.received, 0.5)
        end_s = asyncio.get_running_loop().time() - flows.start
        stats, drops, cut_off = (
            await network.stats(),
            await network.drops(),
            _cut_off(network, flows.all),
        )

    samples = [
        _sample(flow, fault_s, end_s, is_cut)
        for flow, is_cut in zip(flows.all, cut_off, strict=True)
    ]
    setups = [each["setup_ms"] for each in samples if each["setup_ms"] is not None]
    outages = [each["outage_ms"] for each in samples if each["outage_ms"] is not None]
    sent = sum(flow.sent for flow in flows.all)
    row = {
        "setup_p99_ms": quantile(setups, 0.99),
        "outage_ms": max(outages, default=None),
        "lost_fraction": sum(max(0, f.sent - f.received) for f in flows.all) / max(1, sent),
        "peak_entries": max((each.get("peak_entries", 0) for each in stats.values()), default=0),
        "setup_median_ms": quantile(setups, 0.5),
        "flows": len(flows.all),
        "interrupted": sum(each["restored_ms"] is not None for each in samples),
        "unreachable": sum(cut_off),
    }
    warnings = []
    if names := [
        f"{f.source}>{f.target}" for f, cut in zip(flows.all, cut_off, strict=True) if cut
    ]:
        warnings.append(
            f"the network is split, and {len(names)} flows are unreachable: "
            + " ".join(names[:8])
            + " ..." * (len(names) > 8)
        )
    if stuck := sum(
        not cut and f.first is not None and f.ended - f.latest > max(0.5, 3 * f.period)
        for f, cut in zip(flows.all, cut_off, strict=True)
    ):
        warnings.append(f"{stuck} flows were still down at the end, so the outage is at least this")
    if late_s > _MOST_LATE_S:
        warnings.append(f"the machine did not keep up: packets were sent up to {late_s:.2f} s late")
    causes = [{"cause": cause, "packets": count} for cause, count in sorted(drops.items())]
    return Result(row, {"flows": samples, "drops": causes}, warnings)


def _cut_off(network: Network, flows: list[TimedFlow]) -> list[bool]:
    graph = network.topology.as_networkx(filter(network.is_up, network.topology.links))
    graph.remove_nodes_from(network.failed_switches)
    parts = {name: n for n, part in enumerate(nx.connected_components(graph)) for name in part}
    at = {name: parts.get(host.port.switch) for name, host in network.topology.hosts.items()}
    return [at[flow.source] is None or at[flow.source] != at[flow.target] for flow in flows]


def _sample(flow: TimedFlow, fault_s: float, end_s: float, is_cut_off: bool) -> Row:
    first = end_s if flow.first is None else flow.first
    outage = None if is_cut_off else flow.outage(fault_s)
    was_down = outage is not None and flow.gap > 1.5 * flow.period and flow.received < flow.sent
    return {
        "source": flow.source,
        "target": flow.target,
        "sent": flow.sent,
        "received": flow.received,
        "setup_ms": None
        if is_cut_off and flow.first is None
        else 1000 * (first - (flow.started or 0)),
        "outage_ms": None if outage is None else 1000 * outage,
        "restored_ms": 1000 * (flow.restored - fault_s) if was_down else None,
        "unreachable": is_cut_off,
    }


def plots(run: Run) -> Iterator[Plot]:
    restored = {
        label: [(at, count) for count, (at,) in enumerate(sorted(times), 1)]
        for label, times in run.series("flows", "restored_ms").items()
    }
    yield Plot(
        "restored",
        "Flows restored",
        "steps",
        restored,
        "ms since the first fault",
        "flows",
        log_x=True,
    )
    yield Plot("setup", "Flow setup", "cdf", run.series("flows", "setup_ms"), "ms", log_x=True)


EXPERIMENT = Experiment("scenario", __doc__, Scenario, [{}], measure, plots)


def from_scenario(scenario: Scenario, name: str = "scenario") -> Experiment[Scenario]:
    cases = grid(variant=scenario.variants) or [{}]
    return replace(EXPERIMENT, name=name, cases=cases, defaults=scenario.model_dump())
