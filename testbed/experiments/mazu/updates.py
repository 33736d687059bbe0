"""What Mazu's three update experiments share: timing the traffic-engineering app.

The running app is handed the paper's traffic matrix, in place of one that it has measured. The
tunnels that it will use are in place beforehand, as the paper assumes.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from tcamlab.controller import Bundle, ControllerOptions, Install, Steer, priorities
from tcamlab.controller.mazu.choices import PathChoices
from tcamlab.controller.mazu.own_tunnels import OwnTunnels
from tcamlab.controller.mazu.traffic import TrafficEngineering
from tcamlab.controller.routing import labels
from tcamlab.controller.steer import SteerContext
from tcamlab.core import program
from tcamlab.core.p4runtime.schema import FieldValue
from tcamlab.core.rules import Action, Match, Rule
from tcamlab.testbed.network.network import Network
from tcamlab.testbed.network.options import ProfileName
from tcamlab.testbed.results.data import Result, Row, Run
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.case import Case
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.topo.model import Topology

PROFILES = ("bcm-1.0", "intel")
TECHNIQUES = ("base", "fe", "fe+ro", "fe+ro+rr")
PRESENT_PRIORITY = 100
"""The priority of the rules installed beforehand, which new ones displace."""
_UNLIMITED = 131_072


class UpdateCase(Case):
    """The settings that `failover`, `two-level-te` and `microte` share."""

    profile: ProfileName = "bcm-1.0"
    technique: Literal["base", "fe", "ro", "rr", "fe+ro", "fe+rr", "ro+rr", "fe+ro+rr"] = "base"
    tcam_size: Annotated[int, Field(ge=1, le=_UNLIMITED)] = _UNLIMITED
    """TCAM entries. By default no limit, since the paper's workloads overflow real TCAMs."""

    def app(self) -> TrafficEngineering:
        """Return a traffic-engineering app that uses this case's techniques."""
        return TrafficEngineering(engineers="fe" in self.technique, offloads="ro" in self.technique)


class Workload(NamedTuple):
    """A network, the rules `present` in it beforehand, and the traffic to steer across it."""

    topology: Topology
    present: Sequence[Install]
    bulk: Sequence[Bundle]
    urgent: Sequence[Bundle]
    mesh: SteerContext


def fields(**match: FieldValue) -> Match:
    """Return the match on these fields of our program's table."""
    return program.pipeline().schema.tables[program.TABLE].match(match)


def ingress_rule(action: Action, priority: int, **match: FieldValue) -> Rule:
    """Return a rule that matches these fields in packets from hosts, and not in tunnels."""
    return Rule(program.TABLE, labels.at_ingress(fields(**match)), priority, action)


def delivery(switch: str, port: int, address: str) -> Install:
    """Return the install of a rule that delivers packets for `address` to a host's port."""
    return Install(switch, ingress_rule(program.decap(port), priorities.APPS, ipv4_dst=address))


@asynccontextmanager
async def prepared(case: UpdateCase, lab: Lab, workload: Workload) -> AsyncIterator[Network]:
    """Start the workload's network, install its tunnels and existing rules, and yield it."""
    controller = ControllerOptions(
        routing="tunnels", mazu=("rr",) if "rr" in case.technique else ()
    )
    options = lab.options(
        case, profile=case.profile, tcam_size=case.tcam_size, controller=controller
    )
    async with lab.network(options, workload.topology, apps=[case.app()]) as network:
        await network.controller.apply([Steer([], mesh=workload.mesh)], TrafficEngineering.owner)
        await network.controller.apply(workload.present)
        await asyncio.sleep(0.1)
        yield network


def choices(case: UpdateCase, workload: Workload, network: Network) -> PathChoices:
    """Return the path choices that the planner has for this workload."""
    app, view = case.app(), network.controller.view
    steer, tunnels = app.steer(*workload[2:]), OwnTunnels(app.owner, view)
    return PathChoices(steer, view, tunnels, is_reordered="rr" in case.technique)


async def timed(case: UpdateCase, lab: Lab, workload: Workload) -> Result:
    """Steer the workload's traffic, and measure the planning time, update time and rules added."""
    async with prepared(case, lab, workload) as network:
        app, controller, loop = case.app(), network.controller, asyncio.get_running_loop()
        before = {switch: len(table) for switch, table in controller.view.tables.items()}
        least_s = choices(case, workload, network).least_seconds()
        began = time.perf_counter()
        update = loop.create_task(controller.apply([app.steer(*workload[2:])], app.owner))
        await asyncio.sleep(0)  # it has planned, and no Write has left
        planning_ms, start = round(1000 * (time.perf_counter() - began), 1), loop.time()
        await update
        update_ms = 1000 * (loop.time() - start)
        added = {s: len(table) - before[s] for s, table in controller.view.tables.items()}
    row = {
        "update_ms": update_ms,
        "planning_ms": planning_ms,
        "with_planning_ms": update_ms + planning_ms,
        "ingress_ms": 1000 * least_s,
        "rules": sum(added.values()),
        "most_rules": max(added.values()),
    }
    samples: list[Row] = [{"switch": s, "rules": count} for s, count in added.items() if count]
    return Result(row, {"switches": samples})


def plots(run: Run) -> Iterator[Plot]:
    for number, profile in enumerate(dict.fromkeys(row["profile"] for row in run.rows), 1):
        bars = run.bars("update_ms", "workload", [r for r in run.rows if r["profile"] == profile])
        yield Plot(
            f"update-{number}",
            f"{profile}: time to update",
            "bars",
            bars,
            "workload",
            "ms",
            log_y=True,
        )
