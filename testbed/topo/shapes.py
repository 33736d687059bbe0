"""The built-in topologies. Each is a function of the numbers after the colon in its name."""

from collections.abc import Callable
from itertools import pairwise, product

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.topo.model import Topology


def single(hosts: int) -> Topology:
    """Return one switch with this many hosts."""
    topology = Topology()
    _edges(topology, 1, hosts)
    return topology


def linear(switches: int, hosts_each: int = 1) -> Topology:
    """Return a line of switches, each with its own hosts."""
    topology = Topology()
    for a, b in pairwise(_edges(topology, switches, hosts_each)):
        topology.add_link(a, b)
    return topology


def ring(switches: int, hosts_each: int = 1) -> Topology:
    """Return a ring of switches, each with its own hosts."""
    if switches < 3:
        raise TcamlabError("a ring needs at least 3 switches")
    topology = linear(switches, hosts_each)
    topology.add_link(f"s{switches}", "s1")
    return topology


def leafspine(leaves: int, spines: int, hosts_each: int = 2) -> Topology:
    """Return a network with every leaf linked to every spine. Leaves are numbered first."""
    topology = Topology()
    for leaf, spine in product(_edges(topology, leaves, hosts_each), _layer(topology, spines)):
        topology.add_link(leaf, spine)
    return topology


def fattree(k: int, hosts_each: int | None = None) -> Topology:
    """Return a fat tree of `k` pods, numbered edge switches first, then aggregation, then core."""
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


def backhaul(k: int, hosts: int | None = None) -> Topology:
    """Return the fabric paper's carrier network: access switches, then the pods, then the core.

    Half of a pod's switches have five access switches each, and the others two links to the core.
    Within a pod and within the core, each switch has three neighbours. There is one host for each
    access switch, or else `hosts` in all.
    """
    if k % 2 or k < 4:
        raise TcamlabError(f"a backhaul needs an even K of 4 or more, not {k}")
    topology, half = Topology(), k // 2
    access = _layer(topology, 5 * k * half)
    for number in range(hosts or len(access)):
        topology.add_host(access[number * len(access) // (hosts or len(access))])
    pods, core = [_layer(topology, k) for _ in range(k)], _layer(topology, k)
    lower = [switch for pod in pods for switch in pod[::2]]
    for number, switch in enumerate(access):
        topology.add_link(switch, lower[number // 5])
    for group in (*pods, core):  # a ring, and each switch to the one opposite
        for number, switch in enumerate(group):
            topology.add_link(switch, group[(number + 1) % k])
        for number in range(half):
            topology.add_link(group[number], group[number + half])
    for number, pod in enumerate(pods):
        for place, switch in enumerate(pod[1::2]):
            for step in (0, 1):
                topology.add_link(switch, core[(number + 2 * place + step) % k])
    return topology


def _layer(topology: Topology, switches: int) -> list[str]:
    return [topology.add_switch() for _ in range(switches)]


def _edges(topology: Topology, switches: int, hosts_each: int) -> list[str]:
    """Add edge switches with their hosts, and return the switches' names."""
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
    "backhaul": (backhaul, "backhaul:K[,HOSTS]"),
}
