"""The built-in topologies. Each is a function of the numbers after the colon in its name."""

from collections.abc import Callable
from itertools import pairwise, product

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.topo.model import Topology


def single(hosts: int) -> Topology:
    topology = Topology()
    _edges(topology, 1, hosts)
    return topology


def linear(switches: int, hosts_each: int = 1) -> Topology:
    topology = Topology()
    for a, b in pairwise(_edges(topology, switches, hosts_each)):
        topology.add_link(a, b)
    return topology


def ring(switches: int, hosts_each: int = 1) -> Topology:
    if switches < 3:
        raise TcamlabError("a ring needs at least 3 switches")
    topology = linear(switches, hosts_each)
    topology.add_link(f"s{switches}", "s1")
    return topology


def leafspine(leaves: int, spines: int, hosts_each: int = 2) -> Topology:
    """Leaves are numbered first, then spines."""
    topology = Topology()
    for leaf, spine in product(_edges(topology, leaves, hosts_each), _layer(topology, spines)):
        topology.add_link(leaf, spine)
    return topology


def fattree(k: int, hosts_each: int | None = None) -> Topology:
    """Edge switches are numbered first, then aggregation, then core."""
    if k % 2:
        raise TcamlabError(f"a fat tree needs an even K, not {k}")
    topology, half = Topology(), k // 2
    edges = _edges(topology, k * half, hosts_each or half)
    aggregation, cores = _layer(topology, k * half), _layer(topology, half * half)
    for pod, lower, upper in product(range(k), range(half), range(half)):
        topology.add_link(edges[pod * half + lower], aggregation[pod * half + upper])
    for pod, upper, core in product(range(k), range(half), range(half)):
        topology.add_link(aggregation[pod * half + upper], cores[upper * half + core])
    return topology


def _layer(topology: Topology, switches: int) -> list[str]:
    return [topology.add_switch() for _ in range(switches)]


def _edges(topology: Topology, switches: int, hosts_each: int) -> list[str]:
    names = _layer(topology, switches)
    for name in names:
        for _ in range(hosts_each):
            topology.add_host(name)
    return names


SHAPES: dict[str, tuple[Callable[..., Topology], str]] = {
    "single": (single, "single:N"),
    "linear": (linear, "linear:N[,HOSTS]"),
    "ring": (ring, "ring:N[,HOSTS]"),
    "leafspine": (leafspine, "leafspine:L,S[,HOSTS]"),
    "fattree": (fattree, "fattree:K[,HOSTS]"),
}
