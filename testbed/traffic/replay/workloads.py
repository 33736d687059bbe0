"""Generated traces of several shapes, so that a policy is not judged on one kind of traffic."""

import heapq
from collections.abc import Callable, Iterator
from itertools import accumulate
from random import Random

from tcamlab.testbed.traffic.datagrams import poisson

Packets = Iterator[tuple[float, int]]


def _bursty(flows: int, duration_s: float, rng: Random) -> Packets:
    """Generate bursts of packets, with heavy-tailed pauses whose scale differs by flow."""

    def one(flow: int) -> Packets:
        pause_s = rng.lognormvariate(1.5, 1.5)
        at = rng.uniform(0, min(duration_s, 2 * pause_s))
        while True:
            for _ in range(min(50, int(rng.paretovariate(1.2)))):
                if (at := at + rng.expovariate(30)) >= duration_s:
                    return
                yield at, flow
            at += pause_s * rng.lognormvariate(0, 1)

    return heapq.merge(*map(one, range(flows)))


def _zipf(flows: int, duration_s: float, rng: Random) -> Packets:
    """Generate independent packets, from flows of Zipf popularity."""
    weights = list(accumulate(1 / rank for rank in range(1, flows + 1)))
    for at, _ in poisson(flows / 2, duration_s, rng):
        yield at, rng.choices(range(flows), cum_weights=weights)[0]


def _periodic(flows: int, duration_s: float, rng: Random) -> Packets:
    """Generate heartbeats, each flow with a period of its own."""

    def one(flow: int) -> Packets:
        period = rng.choice((0.5, 1, 2, 5, 15, 30))
        at = rng.uniform(0, period)
        while at < duration_s:
            yield at, flow
            at += period * rng.uniform(0.95, 1.05)

    return heapq.merge(*map(one, range(flows)))


def _churn(flows: int, duration_s: float, rng: Random) -> Packets:
    """Generate sessions that last a few seconds and never return."""

    def one(start: float, flow: int) -> Packets:
        end = min(duration_s, start + rng.lognormvariate(0.5, 1.2))
        gap_s, at = rng.lognormvariate(-1.2, 0.8), start
        while at < end:
            yield at, flow
            at += rng.expovariate(1 / gap_s)

    return heapq.merge(*(one(*each) for each in list(poisson(flows / 30, duration_s, rng))))


def _scan(flows: int, duration_s: float, rng: Random) -> Packets:
    """Generate `bursty` traffic, and in the middle third, a flood of one-packet flows."""
    flood = poisson(flows / 5, duration_s / 3, rng)
    probes = ((at + duration_s / 3, flows + number) for at, number in flood)
    return heapq.merge(_bursty(flows // 2, duration_s, rng), probes)


WORKLOADS: dict[str, Callable[[int, float, Random], Packets]] = {
    "bursty": _bursty,
    "zipf": _zipf,
    "periodic": _periodic,
    "churn": _churn,
    "scan": _scan,
}
"""The generators by name. Each takes its scale in flows, a duration and a random source."""
