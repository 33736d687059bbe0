"""The core's rules, beside one rule for each destination edge (the fabric paper, V and table I).

First against the bits of a locator. Then links of the core fail at random until a share of the
paths has changed. Both run in a network, and rules added and removed are counted from their writes:
a modify counts as one of each. The time is what the switches took.
"""

import asyncio
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated

import networkx as nx
from pydantic import Field

from tcamlab.controller import App, Command, ControllerOptions, Install, Remove, View
from tcamlab.controller.app import BuiltIn
from tcamlab.controller.fabric import routes
from tcamlab.controller.fabric.core import Core
from tcamlab.core import program
from tcamlab.testbed.experiments.fabric.flow_setup import PROFILES
from tcamlab.testbed.network.options import ProfileName
from tcamlab.testbed.results.data import Result, Run
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.case import Case
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.topo.shapes import backhaul

_QUIET_S = 0.001


class StateCase(Case):
    """The settings of one row of `fabric-state`."""

    k: Annotated[int, Field(ge=4, le=30, multiple_of=2)] = 12
    locator_bits: Annotated[int, Field(ge=1, le=31)] = 20
    path_changes: Annotated[float, Field(ge=0, le=0.9)] = 0
    profile: ProfileName = "software"


def _broken_share(core: Core, cabling: routes.Graph, working: routes.Graph) -> float:
    """Return the share of paths between edges that cross a failed link."""
    broken = 0
    for tree in core.used.values():
        bad: set[str] = set()
        for switch, port in tree.items():
            if port not in working[switch] or cabling[switch][port] in bad:
                bad.add(switch)
        broken += len(bad & core.edges.keys())
    return broken / (len(core.edges) * (len(core.edges) - 1))


def _fail_links(case: StateCase, core: Core, cabling: routes.Graph, lab: Lab) -> routes.Graph:
    """Return the graph left when enough core links have failed, without splitting it."""
    working = {switch: dict(ports) for switch, ports in cabling.items()}
    graph = nx.Graph((a, b) for a in cabling for b in cabling[a].values())
    links = [link for link in graph.edges if core.edges.keys().isdisjoint(link)]
    for a, b in lab.rng().sample(links, len(links)):
        if _broken_share(core, cabling, working) >= case.path_changes:
            break
        graph.remove_edge(a, b)
        if not nx.has_path(graph, a, b):
            graph.add_edge(a, b)
            continue
        for near, far in ((a, b), (b, a)):
            working[near] = {port: each for port, each in working[near].items() if each != far}
    return working


class _PerEdge(BuiltIn):
    """The baseline app: each switch on the way has one rule for each destination edge."""

    def __init__(self, core: Core) -> None:
        self._core = core

    def on_topology(self, net: View) -> Iterator[Command]:
        core, working = self._core, {switch: net.neighbours(switch) for switch in net.profiles}
        for edge in core.edges:
            now = core.repaired(edge, working)
            tree = now.crossed([*core.edges, *core.mending(edge, now, {}).crossed])
            rule = core.correction(edge, program.DROP)
            for switch, table in net.tables.items():
                if switch in tree and switch not in core.edges:
                    yield Install(switch, rule._replace(action=program.forward(tree[switch])))
                elif table.find(rule):
                    yield Remove(switch, rule)


async def _repair(
    case: StateCase, lab: Lab, links: Sequence[tuple[str, str]], apps: Sequence[App] | None
) -> tuple[int, int, float]:
    """Fail these links together, and return the rules added, those removed, and the ms taken."""
    if not links:
        return 0, 0, 0
    controller = ControllerOptions(
        routing="fabric",
        locator_bits=case.locator_bits,
        host_bits=32 - case.locator_bits,
        repair_cost_ms=0,
        write_cost_ms=0,
    )
    profile = "ideal" if apps else case.profile
    options = lab.options(case, topo=f"backhaul:{case.k}", profile=profile, controller=controller)
    async with lab.network(options, apps=apps) as network:

        def written() -> Counter[str]:
            return sum(map(Counter, network.controller.stats()["switches"].values()), Counter())

        await network.settle()
        before, time = written(), asyncio.get_running_loop().time
        for a, b in links:
            await network.set_link(a, b, False)
        start = time()
        await asyncio.sleep(options.stated_ms("control_delay_ms") / 1000)
        await network.settle(_QUIET_S)
        new, seconds = written() - before, time() - start - _QUIET_S
    return new["insert"] + new["modify"], new["delete"] + new["modify"], 1000 * seconds


async def measure(case: StateCase, lab: Lab) -> Result:
    """Count the core's rules, and those written after failures, for the fabric and the baseline."""
    topology = backhaul(case.k)
    cabling = topology.graph()
    core = Core(cabling, topology.edges(), case.locator_bits, 32 - case.locator_bits)
    working = _fail_links(case, core, cabling, lab)
    failed = sorted(
        {(a, b) for a in cabling for p, b in cabling[a].items() if a < b and p not in working[a]}
    )
    inner = [switch for switch in cabling if switch not in core.edges]
    ours: Mapping[str, int] = {switch: len(core.classes.rules.get(switch, ())) for switch in inner}
    theirs = Counter(s for tree in core.used.values() for s in tree if s not in core.edges)
    added, removed, took_ms = await _repair(case, lab, failed, None)
    baseline_added, baseline_removed, _ = await _repair(case, lab, failed, [_PerEdge(core)])
    row = {
        "core_rules": sum(ours.values()),
        "most_rules": max(ours.values()),
        "baseline_core_rules": theirs.total(),
        "baseline_most_rules": max(theirs.values()),
        "changed_fraction": _broken_share(core, cabling, working),
        "added": added,
        "baseline_added": baseline_added,
        "removed": removed,
        "baseline_removed": baseline_removed,
        "estimate_ms": took_ms,
    }
    return Result(row)


def plots(run: Run) -> Iterator[Plot]:
    def lines(
        x: str, columns: tuple[str, ...], failed: bool
    ) -> dict[str, list[tuple[float, float]]]:
        rows = [row for row in run.rows if bool(row["path_changes"]) == failed]
        return {c: sorted({(row[x], row[c]) for row in rows}) for c in columns if rows}

    rules = lines("locator_bits", ("core_rules", "baseline_core_rules"), failed=False)
    yield Plot("bits", "Rules in the core", "marks", rules, "locator bits", "rules", log_y=True)
    rules = lines(
        "changed_fraction", ("added", "baseline_added", "removed", "baseline_removed"), failed=True
    )
    yield Plot("changes", "Rules written after failures", "marks", rules, "share of paths", "rules")


EXPERIMENT = Experiment(
    "fabric-state",
    __doc__,
    StateCase,
    [
        *grid(locator_bits=[9, 12, 16, 20, 24, 30], path_changes=[0], profile=["software"]),
        *grid(locator_bits=[20], path_changes=[0.1, 0.2, 0.3], profile=PROFILES),
    ],
    measure,
    plots,
    clocks=("virtual",),
    is_recorded=False,  # tens of thousands of writes, and no packet
)
