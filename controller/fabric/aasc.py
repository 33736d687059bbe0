"""Computing the edges' classification vectors and the core's rules (section V, algorithm 1).

These are the paper's ASC and AASC algorithms, as pure functions.

The edges that a switch reaches by one port form a *group*. ASC gives each group a bit of the edges'
vectors, so that one rule serves a port. AASC has only so many bits, and spends them on the largest
groups of the switches that need the most rules. As printed, its loop needs *and* for *or*; a member
has a 1, as in ASC. Sets of edges are integers here, a bit for each.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from tcamlab.core.bits import each_of
from tcamlab.core.errors import TcamlabError


class CoreRule(NamedTuple):
    """A core switch's rule: a ternary match on an edge's vector, and the port to send to."""

    value: int
    mask: int
    port: int
    priority: int


class Classification(NamedTuple):
    """Each edge's vector, and each switch's rules for forwarding by those vectors."""

    vectors: dict[str, int]
    rules: dict[str, list[CoreRule]]
    """Each switch's rules by falling priority, valid only for the edges whose packets cross it."""
    bits: int
    """How many bits the vectors use."""

    def port(self, switch: str, edge: str) -> int | None:
        """Return the port by which a switch's rules send packets for this edge, or None."""
        vector = self.vectors[edge]
        return next(
            (r.port for r in self.rules.get(switch, ()) if vector & r.mask == r.value), None
        )


def classify(trees: Mapping[str, Mapping[str, int]], bits: int | None) -> Classification:
    """Compute the vectors, of at most `bits` bits, and the rules. With no limit this is ASC.

    `trees` has, for each edge, the port toward it at each switch.
    """
    edges = list(trees)
    if bits is not None and (needed := _bits_for(len(edges))) > bits:
        raise TcamlabError(f"{len(edges)} edge switches need {needed} locator bits, not {bits}")
    groups: dict[str, Counter[int]] = {}
    for number, tree in enumerate(trees.values()):
        for switch, port in tree.items():
            groups.setdefault(switch, Counter())[port] += 1 << number
    columns = _columns(groups, (1 << len(edges)) - 1, bits)
    vectors = [sum((c >> n & 1) << bit for bit, c in enumerate(columns)) for n in range(len(edges))]
    rules = {switch: _rules(ports, columns, vectors) for switch, ports in groups.items()}
    return Classification(dict(zip(edges, vectors, strict=True)), rules, len(columns))


def _columns(groups: Mapping[str, Counter[int]], all_edges: int, bits: int | None) -> list[int]:
    """Return, for each bit of the vectors, the set of edges that have a 1."""
    # A switch's largest group needs no bit: it is what is left when the others have had theirs.
    waiting = {s: sorted(ports.values(), key=int.bit_count)[:-1] for s, ports in groups.items()}
    counts = {switch: sum(map(int.bit_count, each)) for switch, each in waiting.items()}
    columns: list[int] = []
    classes = [all_edges]
    while counts and counts[switch := max(counts, key=counts.__getitem__)] and len(columns) != bits:
        group = waiting[switch].pop()
        counts[switch] -= group.bit_count()
        scope = sum(groups[switch].values())
        if any(column & scope in (group, scope ^ group) for column in columns):
            continue
        finer = [part for each in classes for part in (each & group, each & ~group) if part]
        # Every edge must still get a vector of its own from the bits that are left.
        if bits is None or len(columns) + 1 + _bits_for(max(map(int.bit_count, finer))) <= bits:
            columns.append(group)
            classes = finer
    extra = [0] * _bits_for(max(map(int.bit_count, classes)))
    for each in classes:
        for rank, edge in enumerate(each_of(each)):
            for bit in each_of(rank):
                extra[bit] |= 1 << edge
    return columns + extra


def _rules(ports: Counter[int], columns: Sequence[int], vectors: Sequence[int]) -> list[CoreRule]:
    """Return one switch's rules, highest priority first.

    The smallest groups come first, so that each has only the larger ones to keep clear of.
    """
    rules = []
    others = sum(ports.values())
    ranked = sorted(ports, key=lambda port: ports[port].bit_count())
    for rank, port in enumerate(ranked):
        left = ports[port]
        others ^= left
        while left:
            vector = vectors[next(each_of(left))]
            sides = [c if vector >> bit & 1 else ~c for bit, c in enumerate(columns)]
            mask, caught, strays = 0, left, others
            while strays:
                bit = _best_bit(sides, caught, strays)
                mask, caught, strays = mask | 1 << bit, caught & sides[bit], strays & sides[bit]
            rules.append(CoreRule(vector & mask, mask, port, len(ranked) - rank))
            left &= ~caught
    return rules


def _best_bit(sides: Sequence[int], caught: int, strays: int) -> int:
    """Return the bit that shuts out most unwanted edges for each wanted edge that it loses."""
    gains = [(strays & ~side).bit_count() / (1e-3 + (caught & ~side).bit_count()) for side in sides]
    return gains.index(max(gains))


def _bits_for(count: int) -> int:
    return max(0, count - 1).bit_length()
