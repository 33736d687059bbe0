"""The order in which to probe a burst's rules, so that each is seen soon after it lands."""

from collections import deque
from collections.abc import Iterator
from itertools import cycle, islice

_MAX_NEIGHBOURS = 2
"""The most unlanded neighbours of landed rules that still suggest a switch works in order."""


def probe_order(burst: int, landed: dict[int, float], first_group: int | None) -> Iterator[int]:
    """Yield the rule to probe next, until all are in `landed`, which the caller fills.

    Trying every rule in turn times each only to within a round. So while the switch works in
    some order, most packets go to the neighbours of rules that have landed. A few go to where
    it may start: either end of the burst, or of the first group that its firmware sorts.
    """
    every, neighbours = deque(range(burst)), deque[int]()
    starts = deque(sorted({0, min(first_group or burst, burst) - 1, burst - 1}))
    turns = cycle([starts, *[neighbours] * 3, every, *[neighbours] * 3])
    known = 0
    while len(landed) < burst:
        if news := list(islice(reversed(landed), len(landed) - known)):
            known = len(landed)
            near = {*neighbours, *(number + step for number in news for step in (-1, 1))}
            neighbours.clear()
            neighbours.extend(sorted(n for n in near if 0 <= n < burst and n not in landed))
        queue = next(turns) if len(neighbours) <= _MAX_NEIGHBOURS else every
        while queue and queue[0] in landed:
            queue.popleft()
        if queue:
            yield queue[0]
            queue.rotate(-1)
