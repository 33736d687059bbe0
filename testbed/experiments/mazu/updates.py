"""What Mazu's three update experiments share: a network of tunnels, and timing an update in it.

The controller plans with the real planners, and installs the result as a one-shot update.
Its time is from the first Write to the acknowledgement of the write that switches it on.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Annotated, Literal

from pydantic import Field

from tcamlab.controller import App, ControllerOptions, Install, Port, View
from tcamlab.controller.mazu import consistent
from tcamlab.controller.mazu.offload import offload
from tcamlab.controller.routing import labels
from tcamlab.controller.routing.underlay import transit
from tcamlab.core import program
from tcamlab.core.p4runtime.schema import FieldValue
from tcamlab.core.rules import Action, Rule
from tcamlab.testbed.experiments.definition import Case, Lab, ProfileName
from tcamlab.testbed.network import Network
from tcamlab.testbed.runs.data import Result, Row, Run
from tcamlab.testbed.runs.plots import Plot
from tcamlab.testbed.topo.model import Topology

PROFILES = ("bcm-1.0", "intel")
TECHNIQUES = ("base", "fe", "fe+ro", "fe+ro+rr")
LOW, HIGH = 100, 1000
_ROOM = 131_072

NewRules = Mapping[str, Sequence[Rule]]


class UpdateCase(Case):
    profile: ProfileName = "bcm-1.0"
    technique: Literal["base", "fe", "ro", "rr", "fe+ro", "fe+rr", "ro+rr", "fe+ro+rr"] = "base"
    tcam_size: Annotated[int, Field(ge=1, le=_ROOM)] = _ROOM
    """The paper's workloads overflow its switches' real TCAMs, so by default there is no limit."""


class Tunnels:
    """Labelled paths, and the rules that carry them. A tunnel's last switch but one unwraps."""

    def __init__(self) -> None:
        self.rules: list[Install] = []
        self._count = 0

    def add(self, path: Sequence[Port]) -> Action:
        """Returns the action that puts a packet in."""
        self._count += 1
        label = labels.TUNNEL | self._count
        for hop in path[1:]:
            action = (program.decap if hop == path[-1] else program.forward)(hop.number)
            self.rules.append(Install(hop.switch, transit(label, action)))
        return program.encap(path[0].number, label)


def ingress_rule(action: Action, priority: int, **match: FieldValue) -> Rule:
    rule = program.rule(action, priority=priority, idle_timeout_s=0, **match)
    return rule._replace(match=labels.at_ingress(rule.match))


@asynccontextmanager
async def prepared(
    case: UpdateCase, lab: Lab, topology: Topology, present: Iterable[Install]
) -> AsyncIterator[Network]:
    controller = ControllerOptions(mazu=("rr",) * ("rr" in case.technique))
    options = lab.options(
        case, profile=case.profile, tcam_size=case.tcam_size, controller=controller
    )
    async with lab.network(options, topology, apps=[App()]) as network:
        await network.controller.apply(list(present))
        await asyncio.sleep(0.1)
        yield network


def plan(case: UpdateCase, view: View, new: NewRules, version: consistent.Version) -> NewRules:
    tagged = {switch: [version.tag(rule) for rule in rules] for switch, rules in new.items()}
    if "ro" not in case.technique:
        return tagged
    merged: dict[str, list[Rule]] = defaultdict(list)
    for part in offload(tagged, view.tables, view.peer):
        for switch, rules in part.items():
            merged[switch] += rules
    return merged


async def timed(case: UpdateCase, network: Network, route: Callable[[View], NewRules]) -> Result:
    view, loop = network.controller.view, asyncio.get_running_loop()
    version = consistent.next_version(view, list(view.tables))
    assert version is not None
    began = time.perf_counter()
    rules = plan(case, view, route(view), version)
    planning_ms = 1000 * (time.perf_counter() - began)
    start = loop.time()
    await network.controller.apply([consistent.one_shot(rules, version)])
    row = {
        "update_ms": 1000 * (loop.time() - start),
        "planning_ms": round(planning_ms, 1),
        "rules": sum(map(len, rules.values())),
        "most_rules": max(map(len, rules.values())),
    }
    samples: list[Row] = [{"switch": s, "rules": len(each)} for s, each in rules.items() if each]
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
