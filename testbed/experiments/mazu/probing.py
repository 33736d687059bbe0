"""Which rule of a burst to send the next packet for, so that each is seen soon after it lands."""

from collections.abc import Iterator
from itertools import cycle


def probe_order(burst: int, landed: dict[int, float]) -> Iterator[int]:
    """The rules to send packets for, until all have landed.

    Trying every rule in turn would time each only to within a round. So most packets go to
    the neighbour of the latest to land, in whichever order the switch is working.
    """
    sweep = cycle(range(burst))
    for turn in cycle(range(8)):
        if len(landed) == burst:
            return
        latest = next(reversed(landed), -1)
        waiting = (n for n in sweep if n not in landed)
        near = [n for n in (latest + 1, latest - 1) if 0 <= n < burst and n not in landed]
        if near and turn % 4:
            yield near[turn % len(near)]
        else:
            yield burst - 1 if turn == 0 and burst - 1 not in landed else next(waiting)
