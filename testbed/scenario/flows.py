"""A scenario's flows: sending their packets, and timing them by those that arrive."""

import asyncio
import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from random import Random

from tcamlab.testbed import traffic
from tcamlab.testbed.network import Network
from tcamlab.testbed.scenario.model import Traffic


@dataclass(slots=True)
class TimedFlow:
    """Its times are seconds from the start of the scenario."""

    source: str
    target: str
    headers: bytes
    start: float
    period: float
    packets: int
    started: float | None = None
    ended: float = 0
    """When its last packet was sent."""
    sent: int = 0
    received: int = 0
    first: float | None = None
    latest: float = 0
    gap: float = 0
    """The longest between two arrivals, of those that end after the first fault."""
    restored: float = 0

    def is_active(self, now: float) -> bool:
        return self.started is not None and now < self.start + self.period * self.packets

    def outage(self, first_fault: float) -> float | None:
        """None for a flow that was not running when things first went wrong."""
        if self.first is None or self.first > first_fault or self.ended < first_fault:
            return None
        return max(0, self.gap - self.period, self.ended - self.latest)


class Flows:
    def __init__(self, network: Network, first_fault: float) -> None:
        self.all: list[TimedFlow] = []
        self._network = network
        self._first_fault = first_fault
        self._time = asyncio.get_running_loop().time
        self.start = self._time()
        for name in network.topology.hosts:
            network.nic(name).listen(partial(self._heard, name))

    def add(self, given: Traffic, offset_s: float, end_s: float, rng: Random) -> None:
        hosts, pairs = self._network.topology.hosts, given.pairs(self._network.topology)
        at, period = offset_s + given.start_s, 1 / given.packets_per_s
        for source, target in rng.sample(pairs, given.flows or len(pairs)):
            if at >= end_s:
                return
            most = int((end_s - at) / period) + 1
            headers = traffic.headers_between(hosts[source], hosts[target])
            self.all.append(
                TimedFlow(source, target, headers, at, period, min(most, given.packets or most))
            )
            at += rng.expovariate(given.arrivals_per_s)

    async def play(self) -> float:
        """Returns the most seconds by which a packet was sent late."""

        def times(number: int, flow: TimedFlow) -> Iterator[tuple[float, int]]:
            return ((flow.start + n * flow.period, number) for n in range(flow.packets))

        self.start = self._time()
        return await traffic.play(
            heapq.merge(*(times(*each) for each in enumerate(self.all))), self._send
        )

    def received(self) -> int:
        return sum(flow.received for flow in self.all)

    def _send(self, number: int) -> None:
        flow = self.all[number]
        flow.ended = self._time() - self.start
        if flow.started is None:
            flow.started = flow.ended
        self._network.nic(flow.source).send(traffic.stamped(flow.headers, number, flow.sent))
        flow.sent += 1

    def _heard(self, host: str, frame: bytes, at: float) -> None:
        stamp = traffic.read_stamp(frame)
        if (
            stamp is None
            or stamp[0] >= len(self.all)
            or (flow := self.all[stamp[0]]).target != host
        ):
            return
        at -= self.start
        if flow.first is None:
            flow.first = at
        elif at > self._first_fault and at - flow.latest > flow.gap:
            flow.gap, flow.restored = at - flow.latest, at
        flow.received, flow.latest = flow.received + 1, at
