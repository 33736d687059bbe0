"""Which packet-ins a worker gets next: the designs of Maestro, section 3.2.

Each switch has a bounded queue, as it has a socket buffer in the paper. The designs differ in who
may serve which queue, and in how much is taken at a visit.
"""

import heapq
from collections import Counter, deque
from collections.abc import Mapping
from typing import Generic, TypeVar

T = TypeVar("T")

_REPARTITION_S = 0.25


class _Rotation(Generic[T]):
    """Serves queues in turn. A switch of weight w gets w requests a round, fractions included."""

    def __init__(self, queues: Mapping[str, deque[T]], weights: Mapping[str, float]) -> None:
        self.waiting: deque[str] = deque()
        """The switches with something queued, next to be served first."""
        self._queues = queues
        self._weights = weights
        self._credit = dict.fromkeys(queues, 0.0)

    def take(self, limit: int) -> list[T]:
        """Remove and return up to `limit` requests, by weighted round robin."""
        batch: list[T] = []
        waiting, credit = self.waiting, self._credit
        while waiting and len(batch) < limit:
            switch = waiting[0]
            queue = self._queues[switch]
            if credit[switch] < 1:  # otherwise the last batch filled up during this turn
                credit[switch] += self._weights[switch]
            while queue and credit[switch] >= 1 and len(batch) < limit:
                batch.append(queue.popleft())
                credit[switch] -= 1
            if not queue:
                credit[waiting.popleft()] = 0
            elif credit[switch] < 1:
                waiting.rotate(-1)
        return batch


class Dispatcher(Generic[T]):
    """Queues each switch's requests, and decides which of them a worker gets next.

    This base class is `round-robin`: every worker serves every switch in turn (section 3.2.4).
    """

    adapts = True
    """Whether the design lets the batching threshold set the size of a batch."""

    def __init__(self, weights: Mapping[str, float], workers: int, queue_size: int) -> None:
        self.received: Counter[str] = Counter()
        self.overflow: Counter[str] = Counter()
        self._queue_size = queue_size
        self._queues: dict[str, deque[T]] = {switch: deque() for switch in weights}
        self._rotations = [_Rotation(self._queues, weights) for _ in range(workers)]
        self._owner = dict.fromkeys(weights, 0)

    def put(self, switch: str, item: T) -> bool:
        """Queue a switch's request. Return False if there was no room."""
        self.received[switch] += 1
        queue = self._queues[switch]
        if len(queue) >= self._queue_size:
            self.overflow[switch] += 1
            return False
        if not queue:
            self._rotations[self._owner[switch]].waiting.append(switch)
        queue.append(item)
        return True

    def has_work(self, worker: int) -> bool:
        return bool(self._rotations[0].waiting)

    def take(self, worker: int, limit: int, now: float) -> list[T]:
        """Remove and return a worker's next batch: at most `limit` requests, if `adapts`."""
        return self._rotations[0].take(limit)

    def queued(self) -> int:
        """Return the number of requests that are waiting."""
        return sum(map(len, self._queues.values()))


class SharedQueue(Dispatcher[T]):
    """One reader moves requests, fairly, into a queue that all workers share (section 3.2.1)."""

    SHARED = 256

    def __init__(self, weights: Mapping[str, float], workers: int, queue_size: int) -> None:
        super().__init__(weights, workers, queue_size)
        self._shared: deque[T] = deque()

    def has_work(self, worker: int) -> bool:
        return bool(self._shared) or super().has_work(worker)

    def take(self, worker: int, limit: int, now: float) -> list[T]:
        self._shared += super().take(worker, limit + self.SHARED - len(self._shared), now)
        return [self._shared.popleft() for _ in range(min(limit, len(self._shared)))]

    def queued(self) -> int:
        return len(self._shared) + super().queued()


class _Partitioned(Dispatcher[T]):
    """A dispatcher in which each switch is served by only one worker."""

    def __init__(self, weights: Mapping[str, float], workers: int, queue_size: int) -> None:
        super().__init__(weights, workers, queue_size)
        self._owner = {switch: index % workers for index, switch in enumerate(weights)}

    def has_work(self, worker: int) -> bool:
        return bool(self._rotations[worker].waiting)


class StaticPartition(_Partitioned[T]):
    """Each worker owns as many switches as any other, and empties one's queue at a visit.

    This is the design of NOX and Beacon (sections 3.2.2 and 3.3). It knows no weights.
    """

    adapts = False

    def take(self, worker: int, limit: int, now: float) -> list[T]:
        waiting = self._rotations[worker].waiting
        if not waiting:
            return []
        queue = self._queues[waiting.popleft()]
        batch = list(queue)
        queue.clear()
        return batch


class DynamicPartition(_Partitioned[T]):
    """Reassigns switches to workers by their recent rates, greedily (section 3.2.3, figure 3)."""

    def __init__(self, weights: Mapping[str, float], workers: int, queue_size: int) -> None:
        super().__init__(weights, workers, queue_size)
        self._repartitioned_at = 0.0
        self._received_then: Counter[str] = Counter()

    def take(self, worker: int, limit: int, now: float) -> list[T]:
        if now - self._repartitioned_at >= _REPARTITION_S:
            self._repartitioned_at = now
            self._repartition()
        return self._rotations[worker].take(limit)

    def _repartition(self) -> None:
        rates = self.received - self._received_then
        self._received_then = self.received.copy()
        loads = [(0, worker) for worker in range(len(self._rotations))]
        for switch, rate in rates.most_common():
            load, self._owner[switch] = loads[0]
            heapq.heapreplace(loads, (load + rate, self._owner[switch]))
        waiting = [switch for rotation in self._rotations for switch in rotation.waiting]
        for rotation in self._rotations:
            rotation.waiting.clear()
        for switch in waiting:
            self._rotations[self._owner[switch]].waiting.append(switch)


class FirstCome(Dispatcher[T]):
    """One queue in order of arrival, as large as all the switches' queues together.

    It is not in the paper. It is what a controller gets by default, and the baseline for the rest.
    """

    def __init__(self, weights: Mapping[str, float], workers: int, queue_size: int) -> None:
        super().__init__(weights, workers, queue_size * len(weights))
        self._fifo: deque[T] = deque()

    def put(self, switch: str, item: T) -> bool:
        self.received[switch] += 1
        if len(self._fifo) < self._queue_size:
            self._fifo.append(item)
            return True
        self.overflow[switch] += 1
        return False

    def has_work(self, worker: int) -> bool:
        return bool(self._fifo)

    def take(self, worker: int, limit: int, now: float) -> list[T]:
        return [self._fifo.popleft() for _ in range(min(limit, len(self._fifo)))]

    def queued(self) -> int:
        return len(self._fifo)


DISPATCHERS: dict[str, type[Dispatcher[tuple[str, int, bytes]]]] = {
    "round-robin": Dispatcher,
    "shared-queue": SharedQueue,
    "static-partition": StaticPartition,
    "dynamic-partition": DynamicPartition,
    "first-come": FirstCome,
}
