"""The queues between a switch's ingress and its egress.

A port serves its highest priority first, at its link's rate. Each queue may have a rate in packets
too, as BMv2's `set_queue_rate` gives it. A port with neither limit never has a queue.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Generic, NamedTuple, TypeVar

from tcamlab.core.p4runtime.codec import invalid
from tcamlab.core.p4runtime.extras import QueueLimits
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.ports import LAST_PORT

T = TypeVar("T")

DEPTH = 64
"""The default capacity of each queue in packets, as in BMv2."""
_FIELDS = {"enq_qdepth", "deq_qdepth", "deq_timedelta", "priority", "qid"}


class QueueSpec(NamedTuple):
    """The egress queues that a switch is configured with: port rates and priority levels."""

    rates_mbps: Mapping[int, float] = MappingProxyType({})
    """The rate of each port whose link has a bandwidth."""
    priorities: int = 1
    is_commanded: bool = False
    """Whether commands will set limits, even if the program looks at no queue."""

    def matter_to(self, pipeline: Pipeline) -> bool:
        """True if the queues must be modelled: the program reads them, or commands limit them.

        For a program that cannot tell, the link's own buffer does as well, and is quicker.
        """
        return self.is_commanded or not _FIELDS.isdisjoint(pipeline.uses)


NO_QUEUES = QueueSpec()


class QueueStay(NamedTuple):
    """A packet's stay in a queue: when it entered and left, and the queue's depth then."""

    since: float
    until: float
    found: int
    """The number of packets that were in the queue when this one came."""
    left: int
    """The number of packets that were still in the queue when this one left."""


@dataclass(slots=True)
class _Queue(Generic[T]):
    packets: deque[tuple[T, float, int]] = field(default_factory=deque)
    depth: int = DEPTH
    gap_s: float = 0
    next_at: float = -math.inf


@dataclass(slots=True)
class _Port(Generic[T]):
    queues: list[_Queue[T]]
    per_byte_s: float
    free_at: float = -math.inf
    timer: asyncio.TimerHandle | None = None
    is_serving: bool = False


class EgressQueues(Generic[T]):
    """The priority queues of a switch's ports, served at their rates."""

    def __init__(
        self, spec: QueueSpec, do_matter: bool, serve: Callable[[int, int, T, QueueStay], int]
    ) -> None:
        """Give each port that has a rate its queues, if `do_matter`.

        `serve` sends a packet of some port and priority on its way, and returns its size in bytes.
        """
        self.ports: dict[int, _Port[T]] = {}
        """The ports that have queues, by number."""
        self._spec = spec
        self._serve = serve
        self._loop = asyncio.get_running_loop()
        for number in spec.rates_mbps if do_matter else ():
            self._port(number)

    def limit(self, limits: QueueLimits) -> None:
        """Set the depth or packet rate of the queues that `limits` selects."""
        if (limits.priority or 0) >= self._spec.priorities:
            raise invalid(f"a port has {self._spec.priorities} queues: set --priority-queues")
        for number in range(LAST_PORT + 1) if limits.port is None else [limits.port]:
            for priority, queue in enumerate(self._port(number).queues):
                if limits.priority in (None, priority):
                    queue.depth = limits.depth or queue.depth
                    if (rate := limits.packets_per_s) is not None:
                        queue.gap_s = 1 / rate if rate else 0

    def depths(self, port: int | None = None) -> Iterator[tuple[int, int, int]]:
        """Yield the port, priority and capacity of each queue, or of one port's queues."""
        for number in self.ports if port is None else [port]:
            for priority, queue in enumerate(self.ports[number].queues):
                yield number, priority, queue.depth

    def put(self, number: int, priority: int, packet: T, now: float) -> bool:
        """Queue a packet at port `number`. False if the queue is full."""
        queue = self.ports[number].queues[priority]
        if len(queue.packets) >= queue.depth:
            return False
        queue.packets.append((packet, now, len(queue.packets)))
        if len(queue.packets) == 1:
            self._work(number, now)
        return True

    def clear(self) -> list[T]:
        """Empty every queue, and return the packets that were waiting."""
        lost = []
        for port in self.ports.values():
            if port.timer:
                port.timer.cancel()
            for queue in port.queues:
                lost += [packet for packet, _, _ in queue.packets]
                queue.packets.clear()
        return lost

    def _port(self, number: int) -> _Port[T]:
        if number not in self.ports:
            rate, queues = self._spec.rates_mbps.get(number), range(self._spec.priorities)
            self.ports[number] = _Port([_Queue() for _ in queues], 8e-6 / rate if rate else 0)
        return self.ports[number]

    def _work(self, number: int, reached: float) -> None:
        """Serve a port's packets that are due, and set a timer for the next.

        Each starts after the one before on the model's timeline, so a late timer loses no capacity.
        """
        port, now = self.ports[number], max(reached, self._loop.time())
        if port.is_serving:  # the egress has cloned a packet to its own port
            return
        if port.timer:
            port.timer.cancel()
        port.timer, port.is_serving = None, True
        while waiting := [
            (max(port.free_at, queue.next_at, queue.packets[0][1]), -priority)
            for priority, queue in enumerate(port.queues)
            if queue.packets
        ]:
            start, negated = min(waiting)
            if start > now:
                port.timer = self._loop.call_at(start, self._work, number, start)
                break
            queue = port.queues[-negated]
            packet, since, found = queue.packets.popleft()
            size = self._serve(
                number, -negated, packet, QueueStay(since, start, found, len(queue.packets))
            )
            queue.next_at, port.free_at = start + queue.gap_s, start + size * port.per_byte_s
        port.is_serving = False
