"""A scenario's flows: sending their packets, and timing them by those that arrive."""

import asyncio
import heapq
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from random import Random
from typing import NamedTuple

from tcamlab.testbed.network.network import Network
from tcamlab.testbed.scenario.model import Traffic
from tcamlab.testbed.traffic import datagrams

UNEXPLAINED = "unexplained"
_DOWN_AFTER_GAPS = 1.5


class Outage(NamedTuple):
    """A stretch in which a flow delivered nothing, counted from when its next packet was due."""

    start: float
    end: float


_NO_OUTAGE = Outage(0, 0)


@dataclass(slots=True)
class TimedFlow:
    """One flow's schedule, and what became of its packets.

    Its times are seconds from the start of the scenario.
    """

    source: str
    target: str
    headers: bytes
    start: float
    period: float
    packets: int
    started: float | None = None
    ended: float = 0
    """The time at which its latest packet was sent."""
    sent: int = 0
    missing: dict[int, str] = field(default_factory=dict)
    """The packets that have not arrived, each with the last cause given for it."""
    first: float | None = None
    latest: float = 0
    longest: Outage = _NO_OUTAGE
    outages: list[Outage] = field(default_factory=list)
    """The gaps in delivery that are too long to be jitter."""
    cut_off_at: float | None = None
    """The time since which its hosts have had no path between them, or None."""

    @property
    def received(self) -> int:
        return self.sent - len(self.missing)

    def is_active(self, now: float) -> bool:
        """True if the flow has started, and its schedule has not yet ended."""
        return self.started is not None and now < self.start + self.period * self.packets

    def heard(self, sequence: int, at: float) -> None:
        """Note a packet's arrival, and any outage that it ends."""
        if self.missing.pop(sequence, None) is None:
            return  # a duplicate
        if self.first is None:
            self.first = at
        else:
            self._add_outage(Outage(self.latest + self.period, at))
        self.latest = at

    def finish(self) -> None:
        """Add the final outage of a flow that never recovered.

        It lasts until the flow's last packet, or until its hosts were cut off from each other.
        """
        end = (
            self.ended
            if self.cut_off_at is None
            else min(self.ended, self.cut_off_at - self.period)
        )
        if self.first is not None and self.sent - 1 in self.missing:
            self._add_outage(Outage(self.latest + self.period, end + self.period))

    def _add_outage(self, outage: Outage) -> None:
        seconds = outage.end - outage.start
        if seconds > self.longest.end - self.longest.start:
            self.longest = outage
        if seconds > (_DOWN_AFTER_GAPS - 1) * self.period:
            self.outages.append(outage)


class Flows:
    """Sends all of a scenario's flows through a network, and tracks their arrivals and drops."""

    def __init__(self, network: Network) -> None:
        self.all: list[TimedFlow] = []
        self.arrivals = 0
        self._network = network
        self._time = asyncio.get_running_loop().time
        self.start = self._time()
        network.drops.follow(self._dropped)
        for name in network.topology.hosts:
            network.nic(name).listen(partial(self._heard, name))

    def add(self, given: Traffic, offset_s: float, end_s: float, rng: Random) -> None:
        """Schedule the flows of one `Traffic`, delayed by `offset_s`, and stopping at `end_s`."""
        hosts, pairs = self._network.topology.hosts, given.pairs(self._network.topology)
        at, period = offset_s + given.start_s, 1 / given.packets_per_s
        for source, target in rng.sample(pairs, given.flows or len(pairs)):
            if at >= end_s:
                return
            most = int((end_s - at) / period) + 1
            headers = datagrams.headers_between(hosts[source], hosts[target])
            self.all.append(
                TimedFlow(source, target, headers, at, period, min(most, given.packets or most))
            )
            at += rng.expovariate(given.arrivals_per_s)

    async def play(self) -> float:
        """Send every flow's packets on time. Return the most seconds by which one was late."""

        def times(number: int, flow: TimedFlow) -> Iterator[tuple[float, int]]:
            return ((flow.start + n * flow.period, number) for n in range(flow.packets))

        self.start = self._time()
        self._network.record("traffic")
        return await datagrams.play(
            heapq.merge(*(times(*each) for each in enumerate(self.all))), self._send
        )

    def update_reachability(self) -> None:
        """Note which flows have no path. Call it when a link, a switch or a host has changed."""
        parts, now = self._network.host_components(), self._time() - self.start
        for flow in self.all:
            if flow.source in parts and parts[flow.source] == parts.get(flow.target):
                flow.cut_off_at = None
            elif flow.cut_off_at is None:
                flow.cut_off_at = now

    def record(self) -> None:
        """Write each flow, and each run of its lost packets, to the record of events."""
        for number, flow in enumerate(self.all):
            self._network.record(
                "flow",
                t=round(self.start + flow.start, 6),
                flow=number,
                source=flow.source,
                target=flow.target,
                period_s=flow.period,
                packets=flow.sent,
            )
            places = enumerate(sorted(flow.missing.items()))
            for (_, cause), run in groupby(places, lambda x: (x[1][0] - x[0], x[1][1])):
                first, *rest = (sequence for _, (sequence, _) in run)
                at = round(self.start + flow.start + first * flow.period, 6)
                self._network.record(
                    "loss", t=at, flow=number, first=first, packets=1 + len(rest), cause=cause
                )

    def causes(self) -> Counter[str]:
        """Count the missing packets by the cause of their loss."""
        return Counter(cause for flow in self.all for cause in flow.missing.values())

    def _send(self, number: int) -> None:
        flow = self.all[number]
        flow.ended = self._time() - self.start
        if flow.started is None:
            flow.started = flow.ended
        flow.missing[flow.sent] = UNEXPLAINED
        flow.sent += 1
        self._network.nic(flow.source).send(datagrams.stamped(flow.headers, number, flow.sent - 1))

    def _heard(self, host: str, frame: bytes, at: float) -> None:
        stamp = datagrams.read_stamp(frame)
        if stamp and stamp[0] < len(self.all) and (flow := self.all[stamp[0]]).target == host:
            self.arrivals += 1
            flow.heard(stamp[1], at - self.start)
        else:
            self._dropped("misdelivered", frame)

    def _dropped(self, cause: str, frame: bytes) -> None:
        stamp = datagrams.find_stamp(frame)
        if (
            stamp
            and stamp[0] < len(self.all)
            and stamp[1] in (missing := self.all[stamp[0]].missing)
        ):
            missing[stamp[1]] = cause
