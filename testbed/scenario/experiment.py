"""A scenario: flows across a network, while things happen to it.

A flow's setup time runs from its first packet being sent to any of its packets arriving. Its outage
is its longest silence after that, less the gap between its packets. Both come from received
packets. Where flows that never got through would decide a percentile, it is unknown.
"""

import asyncio
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from tcamlab.testbed.network.network import Network
from tcamlab.testbed.results.data import Result, Run
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.scenario import results
from tcamlab.testbed.scenario.flows import UNEXPLAINED, Flows
from tcamlab.testbed.scenario.model import Scenario
from tcamlab.testbed.scenario.timeline import play_events

_QUIET_S, _LONGEST_WAIT_S = 0.5, 120
_HELD = {UNEXPLAINED, "control_channel", "controller_stopped", "not_forwarded"}
"""The causes of loss that a packet has while it is held, and may yet be passed on."""


async def measure(case: Scenario, lab: Lab) -> Result:
    """Run a scenario, and return its row, its samples and its warnings."""
    scenario, rng = case.chosen(), lab.rng()
    async with lab.network(scenario.options(lab)) as network:
        if network.options.controller:
            await network.announce_hosts()
        flows, earlier = Flows(network), await network.drops.total()
        bursts = [(event.traffic, event.at_s) for event in scenario.events if event.traffic]
        for given, offset_s in [*((each, 0) for each in scenario.traffic), *bursts]:
            flows.add(given, offset_s, scenario.duration_s, rng)
        try:
            await _play(scenario, flows, network)
        finally:
            flows.record()
        stats, causes = await network.stats(), flows.causes()
        if not network.follows_packets:
            lost, causes = causes.total(), await network.drops.total() - earlier
            causes += Counter({UNEXPLAINED: lost - causes.total()})
        errors = network.control.app_errors()

    peak = max((each.get("peak_entries", 0) for each in stats.values()), default=0)
    fault_s = min((e.at_s for e in scenario.events if e.do != "burst"), default=0)
    result = results.summarise(flows.all, causes, peak, fault_s)
    result.warnings += dict.fromkeys(w for each in stats.values() for w in each["warnings"])
    result.warnings += network.control.external.warnings if network.control.external else []
    result.warnings += [f"{app} failed {count} times" for app, count in errors.items()]
    return result


async def _play(scenario: Scenario, flows: Flows, network: Network) -> None:
    """Play the traffic and the events to their end, or until an external controller crashes."""
    work: asyncio.Future[Any] = asyncio.gather(
        flows.play(), play_events(scenario.events, network, flows)
    )
    guards = (
        [asyncio.ensure_future(network.control.external.guard())]
        if network.control.external
        else []
    )
    try:
        done, _ = await asyncio.wait([work, *guards], return_when=asyncio.FIRST_COMPLETED)
        for each in done:
            each.result()
    finally:
        for each in (work, *guards):
            each.cancel()
        await asyncio.gather(work, *guards, return_exceptions=True)
    await _stragglers(flows, network)
    if network.control.external:
        network.control.external.check()


async def _stragglers(flows: Flows, network: Network) -> None:
    """Wait for the packets that a slow switch still holds, so that none passes for lost."""
    await asyncio.sleep(_QUIET_S / 10)
    for _ in range(round(_LONGEST_WAIT_S / _QUIET_S)):
        if not flows.causes():
            return
        before = flows.arrivals
        await asyncio.sleep(_QUIET_S)
        is_punting = any(each["punts_waiting"] for each in (await network.stats()).values())
        is_busy = is_punting or not await network.control.is_idle()
        if flows.arrivals == before and not (is_busy and flows.causes().keys() & _HELD):
            return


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


EXPERIMENT = Experiment(
    "scenario", __doc__, Scenario, [{}], measure, plots, ("virtual", "wall", "live")
)


def from_scenario(scenario: Scenario, name: str = "scenario") -> Experiment[Scenario]:
    """Return a scenario as an experiment, with a row for each variant."""
    cases = grid(variant=scenario.variants) or [{}]
    return replace(EXPERIMENT, name=name, cases=cases, defaults=scenario.model_dump())
