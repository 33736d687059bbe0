"""Belady's bound: the fewest misses that any policy could have, knowing the future."""

import heapq
from array import array
from collections.abc import Iterable


def fewest_misses(flows: Iterable[int], capacity: int) -> int:
    """Return the fewest misses for this sequence of flows, with room for `capacity` rules.

    A miss always installs its rule. This holds the whole trace in memory: 12 bytes a packet.
    """
    order = array("I", flows)
    next_use, seen = array("q", bytes(8 * len(order))), dict[int, int]()
    for index in reversed(range(len(order))):
        next_use[index] = seen.get(order[index], len(order) + index)
        seen[order[index]] = index

    # A cached flow is known by the index of its next packet.
    cached: set[int] = set()
    farthest: list[int] = []
    misses = 0
    for index, needed in enumerate(next_use):
        if index in cached:
            cached.remove(index)
        else:
            misses += 1
            if len(cached) >= capacity:
                cached.remove(-heapq.heappop(farthest))
        cached.add(needed)
        heapq.heappush(farthest, -needed)
        if len(farthest) > 4 * capacity + 64:
            farthest = sorted(-each for each in cached)
    return misses
