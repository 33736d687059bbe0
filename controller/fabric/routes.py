"""Destination-based routing for the fabric, and its repair. Pure: graphs in, next hops out."""

import heapq
from collections.abc import Collection, Iterable, Mapping
from typing import TypeAlias

from tcamlab.controller.view import hops_to

Graph: TypeAlias = Mapping[str, Mapping[int, str]]
"""For each switch, the switch behind each port."""
Tree: TypeAlias = dict[str, int]
"""The port by which each switch sends packets toward one destination, nearest switch first."""

_EDGE_WRITE, _CORE_WRITE = 1e6, 1e-3


def shortest_tree(graph: Graph, target: str) -> Tree:
    """Ties go to the lowest port, so that many destinations share one and few rules serve them."""
    distances = hops_to(target, lambda switch: graph[switch].values())
    tree = {}
    for switch, distance in distances.items():
        for port, neighbour in graph[switch].items():
            if distances[neighbour] < distance:
                tree[switch] = port
                break
    return tree


def used(tree: Tree, graph: Graph, sources: Iterable[str]) -> Tree:
    """The part of a tree that packets from these switches cross."""
    crossed = set(sources)
    for switch in reversed(tree):
        if switch in crossed:
            crossed.add(graph[switch][tree[switch]])
    return {switch: port for switch, port in tree.items() if switch in crossed}


def repaired(tree: Tree, working: Graph, target: str, edges: Collection[str]) -> Tree:
    """A shortest tree over the links that work, which changes an edge's port only if it must."""
    if all(port in working[switch] for switch, port in tree.items()):
        return tree
    found: Tree = {}
    done = set()
    frontier = [(0.0, target, 0)]
    while frontier:
        cost, switch, port = heapq.heappop(frontier)
        if switch in done:
            continue
        done.add(switch)
        if switch != target:
            found[switch] = port
        for neighbour in dict.fromkeys(working[switch].values()):
            for way, far in () if neighbour in done else working[neighbour].items():
                if far == switch:
                    change = _EDGE_WRITE if neighbour in edges else _CORE_WRITE
                    extra = 0 if way == tree.get(neighbour) else change
                    heapq.heappush(frontier, (cost + 1 + extra, neighbour, way))
    return found
