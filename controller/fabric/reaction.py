"""Fast reaction (section V-C): bringing the standing rules in line with the links that work.

No packet loops meanwhile, because a switch is turned toward another only once that one, and all
beyond it, are done. Each write waits for those switches and for no others.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import groupby

from tcamlab.controller import priorities
from tcamlab.controller.commands import Command, InOrder, Install, Port, Remove, Update
from tcamlab.controller.fabric.core import Core, RepairedPaths
from tcamlab.controller.fabric.routes import Graph, Paths, Tree
from tcamlab.controller.routing.labels import FABRIC_MARK
from tcamlab.controller.view.network import View
from tcamlab.core import program
from tcamlab.core.rules import Match, Rule


class FabricUpdate:
    """The plan that brings the fabric's standing rules in line with one state of the network."""

    def __init__(self, core: Core, paths: Callable[[str], Paths], net: View) -> None:
        """Find the standby ports, and the corrections and detours that are installed.

        `paths` gives the paths toward an edge over the links that work.
        """
        self._core = core
        self._paths = paths
        self._net = net
        self._switches = list(filter(net.is_connected, net.profiles))
        self._corrected: dict[Match, dict[str, None]] = defaultdict(dict)
        """For each edge's match, the switches where a correction is, or may still be."""
        self._detoured: set[str] = set()
        """The switches where a detour is, or may still be."""
        self._standbys = {
            port: standby
            for port, far in net.cables.items()
            if far and port.switch in core.edges and not net.peer(port)
            if (standby := core.standby(port, net.neighbours(port.switch)))
        }
        for switch in self._switches:
            table = net.tables[switch]
            for rule in (*table, *(rule for each in table.unsettled.values() for rule in each)):
                if rule.metadata == FABRIC_MARK and rule.table == program.DETOURS:
                    self._detoured.add(switch)
                elif rule.metadata == FABRIC_MARK and rule.priority == priorities.CORRECTION:
                    self._corrected[rule.match][switch] = None

    def update(self) -> Update:
        """Return the whole plan: pipes, corrections and detours, then removal of unused detours."""
        net, core = self._net, self._core
        pipe_plans = {switch: self._plan_pipes(switch) for switch in self._switches}
        unready = [switch for switch, (_, is_ready) in pipe_plans.items() if not is_ready]
        is_whole = all(net.peer(port) == far for port, far in net.cables.items() if far)
        busy = {net.hosts[f.dst].port.switch for f in net.flows.all() if f.dst in net.hosts}
        at_once: list[Command] = []
        afterwards: list[Command] = []
        for port, standby in self._standbys.items():
            at_once += self._install(port.switch, core.detour(None, port.number, standby))
        for edge in sorted(core.edges, key=lambda edge: edge not in busy):
            if self._corrected.get(core.toward(edge)) or self._detoured or not is_whole:
                mending = core.mending(edge, self._paths(edge), self._standbys)
                if plan := self._plan_edge(edge, mending, unready):
                    can_wait = self._delivers(edge, mending.exits, unready)
                    update = Update(plan, net.basis(), background=can_wait)
                    needed = [edge, *mending.crossed, *self._held_switches(edge, unready)]
                    if set(needed).isdisjoint(unready):
                        at_once.append(update)
                    else:
                        afterwards.append(update)
        pipes = [command for command, _ in pipe_plans.values() if command]
        unused_detours = [
            Remove(port.switch, rule)
            for port in net.cables
            if port.switch in self._detoured and port not in self._standbys
            if (rule := net.tables[port.switch].find(core.detour(None, port.number, 0)))
        ]
        last = Update(unused_detours, net.basis(), background=True)
        return Update([InOrder([[*at_once, InOrder([pipes, afterwards])], [last]])], net.basis())

    def _plan_pipes(self, switch: str) -> tuple[Command | None, bool]:
        """Return the plan for a switch's pipes, and whether it already forwards as they say.

        Pipes go in by falling priority, so that any part of them is right or misses. Where others
        have been corrected, a new switch's pipes could close a loop. So first it gets a correction
        that misses, until its turn comes.
        """
        core, table = self._core, self._net.tables[switch]
        miss = table.default(program.TABLE)
        wanted = core.pipes(switch, miss)
        keys = {rule.key for rule in wanted}
        known = {core.toward(edge) for edge in core.edges} if self._corrected else set()
        stale = [
            rule
            for rule in table.routed
            if rule.metadata == FABRIC_MARK
            and rule.key not in keys
            and not (rule.priority == priorities.CORRECTION and rule.match in known)
        ]
        lacking = [r for r in wanted if table.find(r) != r or r.match in table.unsettled]
        if not (stale or lacking):
            return None, True
        is_ready = not stale and all(rule.action == miss and table.find(rule) for rule in lacking)
        needs_holds = self._corrected and not is_ready
        holds = [core.correction(edge, miss) for edge in core.edges] if needs_holds else []
        stages: list[Sequence[Command]] = [
            [
                Install(switch, table.find(hold) or hold)
                for hold in holds
                if self._corrected.get(hold.match) and hold.match != self._own_match(switch)
            ],
            *([Remove(switch, r) for r in rules] for rules in _by_priority(stale)),
            *([Install(switch, r) for r in rules] for rules in reversed(_by_priority(lacking))),
        ]
        return InOrder(stages), is_ready

    def _own_match(self, switch: str) -> Match | None:
        """Return the match for packets to this switch's own hosts, or None if it is no edge."""
        return self._core.toward(switch) if switch in self._core.edges else None

    def _held_switches(self, edge: str, unready: Collection[str]) -> list[str]:
        """Return the switches that `_plan_pipes` makes miss for this edge."""
        return [s for s in unready if s != edge and self._corrected.get(self._core.toward(edge))]

    def _plan_edge(
        self, edge: str, mending: RepairedPaths, unready: Collection[str]
    ) -> list[Command]:
        """Return the commands that update one edge's corrections and detours, nearest first."""
        core, now = self._core, self._paths(edge)
        present = dict.fromkeys(
            [*self._corrected.get(core.toward(edge), ()), *self._held_switches(edge, unready)]
        )
        nothing = core.correction(edge, program.DROP)
        here: dict[str, list[Command]] = {}
        for switch in mending.crossed:
            if rule := mending.corrections.get(switch):
                here[switch] = self._install(switch, rule)
            elif switch in present:
                here[switch] = [Remove(switch, nothing)]
        behind: dict[str, list[Command]] = defaultdict(list)
        for hop, port in mending.exits.items():
            behind[now.graph[hop.switch][port]] += self._detour(edge, hop, port)
        stages = [_nearest_first(mending.crossed, now.graph, here, behind)]
        # Where packets no longer go, corrections are removed as carefully, and only if no part of
        # the network is cut off: its own may point there.
        if len(now.distances) == len(self._switches):
            unused = {s: [Remove(s, nothing)] for s in present if s not in mending.crossed}
            first = _nearest_first(core.used[edge], core.paths[edge].graph, unused, {})
            rest = [Remove(s, nothing) for s in unused if s not in core.used[edge]]
            if unused:
                stages.append(
                    [Update([InOrder([first, rest])], self._net.basis(), background=True)]
                )
        return [InOrder(stages)] if any(stages) else []

    def _delivers(self, edge: str, first_hops: Iterable[Port], unready: Collection[str]) -> bool:
        """True if every flow to this edge arrives as things are, even by a longer way."""
        net, core, good = self._net, self._core, {edge}
        correction = core.correction(edge, program.DROP)
        for switch, port in first_hops:
            detours = (net.tables[switch].find(core.detour(to, port, 0)) for to in (edge, None))
            if detour := next(filter(None, detours), None):
                port = detour.action.args[0]
            crossed: list[str] = []
            while (far := net.neighbours(switch).get(port)) not in good:
                if far is None or far in unready or far in crossed:
                    return False
                crossed.append(switch := far)
                rule = net.tables[switch].find(correction)
                port = (*rule.action.args, 0)[0] if rule else core.pipe_port(switch, edge) or 0
            good.update(crossed)
        return True

    def _detour(self, edge: str, named: Port, port: int) -> list[Command]:
        """Return the commands that make flows to `edge` leave by `port` instead of `named`."""
        switch, table = named.switch, self._net.tables[named.switch]
        is_needed = port != self._standbys.get(named, named.number)
        if not is_needed and switch not in self._detoured:
            return []
        rule = self._core.detour(edge, named.number, port)
        if is_needed:
            return self._install(switch, rule)
        return [Remove(switch, rule)] if table.find(rule) or rule.match in table.unsettled else []

    def _install(self, switch: str, rule: Rule) -> list[Command]:
        table = self._net.tables[switch]
        is_there = table.find(rule) == rule and rule.match not in table.unsettled
        return [] if is_there else [Install(switch, rule)]


def _nearest_first(
    tree: Tree,
    graph: Graph,
    here: Mapping[str, Sequence[Command]],
    behind: Mapping[str, Sequence[Command]],
) -> list[Command]:
    """Order commands along a tree, so that each switch waits for those nearer the destination.

    A switch's commands in `here` come first, and after them those `behind` it and those of its
    branches.
    """
    later = defaultdict(list, {switch: list(commands) for switch, commands in behind.items()})
    for switch in reversed(tree):
        rest = later.pop(switch, [])
        if here.get(switch) and len(rest) == 1 and isinstance(rest[0], InOrder):
            rest = [InOrder([here[switch], *rest[0].stages])]  # so that a long chain stays flat
        elif here.get(switch):
            rest = [InOrder([here[switch], rest])]
        later[graph[switch][tree[switch]]] += rest
    return [command for commands in later.values() for command in commands]


def _by_priority(rules: Sequence[Rule]) -> list[list[Rule]]:
    """Group rules by priority, lowest first."""
    ranked = sorted(rules, key=lambda rule: rule.priority)
    return [list(group) for _, group in groupby(ranked, lambda rule: rule.priority)]
