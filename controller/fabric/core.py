"""The fabric's standing rules: the pipes, and the corrections and detours that a failure calls for.

A *correction* sends one destination's packets out of another port than a switch's pipes would. A
*detour* does the same for an edge's own flows, whose rules name a port: it is an entry of the
program's `detours` table, and turns them all at once.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from tcamlab.controller import priorities
from tcamlab.controller.commands import Port
from tcamlab.controller.fabric.aasc import classify
from tcamlab.controller.fabric.routes import Graph, Paths, Tree
from tcamlab.controller.routing.labels import EXACT, FABRIC_MARK, labelled
from tcamlab.core import program
from tcamlab.core.rules import Action, Match, Rule


class RepairedPaths(NamedTuple):
    """How packets reach one edge over the links that work."""

    crossed: Tree
    """The switches that the packets cross, each with its port toward the edge."""
    corrections: dict[str, Rule]
    """The correction for each switch whose pipes would use another port."""
    exits: dict[Port, int]
    """For each port that a flow's rule may name, the port to use instead."""


class Core:
    """The fabric's layout: the paths and the vector of each edge, and the rules that they give.

    It follows from the cabling alone, so failures and restarts change no vector.
    """

    def __init__(
        self, cabling: Graph, edges: Collection[str], bits: int | None, host_bits: int
    ) -> None:
        self.edges = {edge: turn for turn, edge in enumerate(edges)}
        self.host_bits = host_bits
        self.paths = {edge: Paths(cabling, edge, turn) for edge, turn in self.edges.items()}
        self.used = {
            edge: paths.crossed([*edges, *(cabling[s][port] for s, port in self.first_hops(edge))])
            for edge, paths in self.paths.items()
        }
        self.classes = classify(self.used, bits)

    def locator(self, edge: str, uid: int) -> int:
        """Return the label that addresses a host: its edge's vector, followed by its user id.

        User ids start at 1, so that no locator is 0, the label of a packet in no tunnel.
        """
        return self.classes.vectors[edge] << self.host_bits | uid

    def first_hops(self, edge: str) -> list[Port]:
        """Return the ports that the rules of flows to this edge may name."""
        return [Port(s, port) for s in self.edges for port in self.paths[edge].nearer(s)]

    def pipes(self, switch: str, miss: Action) -> list[Rule]:
        """Return a switch's pipe rules, highest priority first.

        A wide rule must not take the packets that should miss: those from hosts, and those that
        have arrived and find no flow rule. So rules with the `miss` action come first.
        """
        rules = [_rule(labelled(Match(), 0), priorities.MISS, miss)]
        if switch in self.edges:
            rules.append(_rule(self.toward(switch), priorities.MISS - 1, miss))
        for value, mask, port, priority in self.classes.rules.get(switch, ()):
            match = labelled(Match(), value << self.host_bits, mask << self.host_bits)
            rules.append(_rule(match, priority, program.forward(port)))
        return rules

    def pipe_port(self, switch: str, edge: str) -> int | None:
        """Return the port by which a switch's pipes send packets for this edge, or None."""
        return self.used[edge].get(switch) or self.classes.port(switch, edge)

    def toward(self, edge: str) -> Match:
        """Return the match for every locator of this edge."""
        return labelled(Match(), *self._locators(edge))

    def correction(self, edge: str, action: Action) -> Rule:
        """Return the rule that overrides a switch's pipes for packets to this edge."""
        return _rule(self.toward(edge), priorities.CORRECTION, action)

    def detour(self, edge: str | None, named: int, port: int) -> Rule:
        """Return the rule that sends flows whose rules name the port `named` out of `port`.

        It is for the flows to one edge, or with None, for all others that name that port.
        """
        labels, priority = (self._locators(edge), 2) if edge else ((0, 0), 1)
        return program.detour(named, labels, port, priority)._replace(metadata=FABRIC_MARK)

    def standby(self, dead: Port, working: Collection[int]) -> int | None:
        """Return a working port that can stand in for a dead one for every destination, or None.

        Flows could have named it wherever they name the dead port, so it is always safe.
        """
        choices = (paths.nearer(dead.switch) for paths in self.paths.values())
        shared = [set(ports) for ports in choices if dead.number in ports]
        ports = sorted(set(working).intersection(*shared)) if shared else []
        return ports[(self.edges[dead.switch] + dead.number) % len(ports)] if ports else None

    def repaired(self, edge: str, working: Graph) -> Paths:
        """Return the paths to an edge over the links that work, keeping ports where possible."""
        return Paths(working, edge, self.edges[edge], self.paths[edge].tree)

    def mending(self, edge: str, now: Paths, standbys: Mapping[Port, int]) -> RepairedPaths:
        """Return the corrections and exit ports that put an edge's packets on the paths `now`."""
        exits = {
            hop: now.instead_of(hop.switch, standbys.get(hop, hop.number))
            for hop in self.first_hops(edge)
            if hop.switch in now.tree
        }
        crossed = now.crossed(now.graph[hop.switch][port] for hop, port in exits.items())
        corrections = {
            switch: self.correction(edge, program.forward(port))
            for switch, port in crossed.items()
            if port != self.pipe_port(switch, edge)
        }
        return RepairedPaths(crossed, corrections, exits)

    def _locators(self, edge: str) -> tuple[int, int]:
        """Return the label value and mask that match every locator of this edge."""
        return self.locator(edge, 0), EXACT >> self.host_bits << self.host_bits


def _rule(match: Match, priority: int, action: Action) -> Rule:
    return Rule(program.TABLE, match, priority, action, metadata=FABRIC_MARK)
