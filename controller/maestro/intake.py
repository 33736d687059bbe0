"""From a switch's packet-in to an app's commands: dispatch, batching and workers together."""

import asyncio
from collections.abc import Callable, Sequence

from tcamlab.controller.guard import Orders
from tcamlab.controller.maestro.batching import AdaptiveBatching, FixedBatching
from tcamlab.controller.maestro.dispatch import DISPATCHERS
from tcamlab.controller.maestro.workers import Worker
from tcamlab.controller.options import ControllerOptions
from tcamlab.controller.view.network import EditableView
from tcamlab.core.clock.delay import sleep_until
from tcamlab.core.clock.lag import LagMeter
from tcamlab.core.drops import Drops


class Intake:
    """Queues packet-ins, gives them to workers in batches, and passes on the apps' commands."""

    def __init__(
        self,
        options: ControllerOptions,
        view: EditableView,
        workers: Sequence[Worker],
        execute: Callable[[Orders, int], None],
        drops: Drops,
    ) -> None:
        """Create the dispatcher, and a batch size for each worker.

        `execute` takes commands, and the topology version that they were planned on.
        """
        weights = {switch: options.weights.get(switch, 1.0) for switch in view.profiles}
        self.dispatcher = DISPATCHERS[options.dispatch](weights, len(workers), options.queue_size)
        self.batching = [
            FixedBatching(options.batch_size)
            if options.batch_size
            else AdaptiveBatching(options.delay_bound_ms / 1000)
            for _ in workers
        ]
        self.handled = self.batches = 0
        self.lag = LagMeter()
        """How much longer than its stated time each batch takes."""
        self._options = options
        self._view = view
        self._workers = workers
        self._execute = execute
        self._drops = drops
        self._loop = asyncio.get_running_loop()
        self._idle: dict[int, asyncio.Future[None]] = {}

    @property
    def is_idle(self) -> bool:
        return len(self._idle) == len(self._workers)

    def put(self, switch: str, port: int, frame: bytes) -> None:
        """Queue a packet-in and wake a worker, or drop the packet if its queue is full."""
        is_queued = self.dispatcher.put(switch, (switch, port, frame))
        self._drops.presume_lost(
            "controller_stopped" if is_queued else "controller_overflow", frame
        )
        if self._idle:
            self._wake()

    async def work(self, number: int) -> None:
        """Feed batches to the worker with this index, until cancelled."""
        worker, batching, dispatcher = self._workers[number], self.batching[number], self.dispatcher
        batch_s, request_s = self._options.batch_cost_ms / 1e3, self._options.request_cost_ms / 1e3
        free_at = 0.0
        while True:
            if not dispatcher.has_work(number):
                self._idle[number] = self._loop.create_future()
                await self._idle[number]
                free_at = 0.0
            started = self._loop.time()
            self._view.set_time(started)
            batch = dispatcher.take(number, batching.threshold, started)
            self._wake()
            if not batch:
                continue
            # Stated costs run on an absolute timeline, so that live, overheads do not add to them.
            cost = batch_s + request_s * len(batch)
            free_at = max(free_at, started - cost) + cost if free_at else started + cost
            await sleep_until(free_at)
            version = self._view.topology_version
            orders = await worker.handle(batch)
            for _, _, frame in batch:
                self._drops.presume_lost("not_forwarded", frame)
            self._execute(orders, version)
            self.lag.record(self._loop.time() - free_at)
            self.handled += len(batch)
            self.batches += 1
            if dispatcher.adapts:
                batching.finished(len(batch), max(cost, self._loop.time() - started))
            if dispatcher.has_work(number):
                await asyncio.sleep(0)  # events and other switches' messages go first

    def _wake(self) -> None:
        """Wake one idle worker that has work waiting, if there is one."""
        for number, waiter in self._idle.items():
            if self.dispatcher.has_work(number):
                del self._idle[number]
                if not waiter.done():
                    waiter.set_result(None)
                return
