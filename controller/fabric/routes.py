"""Destination-based routing for the fabric. Pure: graphs in, next hops out."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from tcamlab.controller.view.network import hops_to

Graph: TypeAlias = Mapping[str, Mapping[int, str]]
"""For each switch, the switch behind each port."""
Tree: TypeAlias = dict[str, int]
"""The port by which each switch sends packets toward one destination, nearest switch first."""


class Paths:
    """The shortest paths toward one edge.

    A flow may leave its own edge by any of them, since its rule names the port. From there on it
    follows `tree`. Destinations take turns among equal ports, which spreads the load. Every switch
    deals them out alike, so that a few locator bits serve all.
    """

    def __init__(self, graph: Graph, target: str, turn: int, before: Tree | None = None) -> None:
        """Find the shortest paths to `target`, with `turn` choosing among equal ports.

        A switch keeps the port that it had `before`, if that is still on a shortest path.
        """
        self.graph = graph
        self.distances = hops_to(target, lambda switch: graph[switch].values())
        self._turn = turn
        self.tree: Tree = {}
        for switch in self.distances:
            if ports := self.nearer(switch):
                kept = before.get(switch, 0) if before else 0
                self.tree[switch] = kept if kept in ports else ports[turn % len(ports)]

    def nearer(self, switch: str) -> list[int]:
        """Return the switch's ports that are on a shortest path."""
        distances = self.distances
        if switch not in distances:
            return []
        return [p for p, far in self.graph[switch].items() if distances[far] < distances[switch]]

    def instead_of(self, switch: str, port: int) -> int:
        """Return `port` if it is on a shortest path, or else one that is."""
        ports = self.nearer(switch)
        return port if port in ports else ports[(self._turn + port) % len(ports)]

    def crossed(self, starts: Iterable[str]) -> Tree:
        """Return the part of the tree that packets from these switches cross."""
        reached = set(starts)
        for switch in reversed(self.tree):
            if switch in reached:
                reached.add(self.graph[switch][self.tree[switch]])
        return {switch: port for switch, port in self.tree.items() if switch in reached}
