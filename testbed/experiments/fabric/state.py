"""The core's rules, beside one rule for each destination edge (the fabric paper, V and table I).

First against the bits of a locator. Then links of the core fail at random until a share of the
paths has changed. The fabric only adds corrections; the baseline rewrites its rules. The time is
what the cost model gives the busiest switch, since no network runs here.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Annotated

import networkx as nx
from pydantic import Field

from tcamlab.controller.fabric import routes
from tcamlab.controller.fabric.core import Core
from tcamlab.core import program
from tcamlab.core.model.cost import TcamModel
from tcamlab.core.model.profile import load_profile
from tcamlab.core.rules import Op
from tcamlab.testbed.experiments.definition import Case, Experiment, Lab, ProfileName, grid
from tcamlab.testbed.experiments.fabric.flow_setup import PROFILES
from tcamlab.testbed.runs.data import Result, Run
from tcamlab.testbed.runs.plots import Plot
from tcamlab.testbed.topo.shapes import backhaul


class StateCase(Case):
    k: Annotated[int, Field(ge=4, le=30, multiple_of=2)] = 12
    locator_bits: Annotated[int, Field(ge=1, le=31)] = 20
    path_changes: Annotated[float, Field(ge=0, le=0.9)] = 0
    profile: ProfileName = "software"


def _broken(core: Core, cabling: routes.Graph, working: routes.Graph) -> float:
    """The share of paths between edges that cross a failed link."""
    broken = 0
    for tree in core.used.values():
        bad: set[str] = set()
        for switch, port in tree.items():
            if port not in working[switch] or cabling[switch][port] in bad:
                bad.add(switch)
        broken += len(bad & core.edges.keys())
    return broken / (len(core.edges) * (len(core.edges) - 1))


def _fail_links(case: StateCase, core: Core, cabling: routes.Graph, lab: Lab) -> routes.Graph:
    working = {switch: dict(ports) for switch, ports in cabling.items()}
    graph = nx.Graph((a, b) for a in cabling for b in cabling[a].values())
    links = [link for link in graph.edges if core.edges.keys().isdisjoint(link)]
    for a, b in lab.rng().sample(links, len(links)):
        if _broken(core, cabling, working) >= case.path_changes:
            break
        graph.remove_edge(a, b)
        if not nx.has_path(graph, a, b):
            graph.add_edge(a, b)
            continue
        for near, far in ((a, b), (b, a)):
            working[near] = {port: each for port, each in working[near].items() if each != far}
    return working


async def measure(case: StateCase, lab: Lab) -> Result:
    topology = backhaul(case.k)
    cabling = topology.graph()
    core = Core(cabling, topology.edges(), case.locator_bits, 32 - case.locator_bits)
    working = _fail_links(case, core, cabling, lab)
    inner = [switch for switch in cabling if switch not in core.edges]
    ours: Mapping[str, int] = {switch: len(core.classes.rules.get(switch, ())) for switch in inner}
    theirs = Counter(s for tree in core.used.values() for s in tree if s not in core.edges)

    profile, changes = load_profile(case.profile), Counter[str]()
    models = {switch: TcamModel(profile, core.pipes(switch, program.PUNT)) for switch in cabling}
    seconds: dict[str, float] = defaultdict(float)
    for edge, old in core.used.items():
        now = core.repaired(edge, working)
        mending = core.mending(edge, now, {})
        detours = [
            (hop.switch, core.detour(edge, hop.number, port))
            for hop, port in mending.exits.items()
            if port != hop.number
        ]
        for switch, rule in (*mending.corrections.items(), *detours):
            changes["added"] += 1
            seconds[switch] += models[switch].cost(Op.INSERT, rule)
            models[switch].apply(Op.INSERT, rule)
        new = now.crossed([*core.edges, *mending.crossed])
        changes.update(
            baseline_added=len(new.items() - old.items()),
            baseline_removed=len(old.items() - new.items()),
        )
    row = {
        "core_rules": sum(ours.values()),
        "most_rules": max(ours.values()),
        "baseline_core_rules": theirs.total(),
        "baseline_most_rules": max(theirs.values()),
        "changed_fraction": _broken(core, cabling, working),
        "added": changes["added"],
        "baseline_added": changes["baseline_added"],
        "removed": 0,  # by design: a correction outranks the pipe that it corrects
        "baseline_removed": changes["baseline_removed"],
        "estimate_ms": 1000 * max(seconds.values(), default=0),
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
)
