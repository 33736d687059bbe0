"""The timers of our two event loops."""

import asyncio
import gc
import heapq
import math
from collections.abc import Callable
from contextvars import Context
from itertools import count
from typing import Any


def collect_less_often() -> None:
    """Python's default runs its collector every 700 objects, and soon over every rule there is.
    That is a third of a large run's time, and live, it makes writes late."""
    gc.set_threshold(max(50_000, gc.get_threshold()[0]), 20, 100)


class TimerHeap:
    """Timers by time, and those of one time in the order they were set."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._heap: list[tuple[float, int, asyncio.TimerHandle]] = []
        self._order = count()
        self._cancelled = 0

    @property
    def next_at(self) -> float:
        return self._heap[0][0] if self._heap else math.inf

    def add(
        self,
        when: float,
        callback: Callable[..., object],
        args: tuple[Any, ...],
        context: Context | None,
    ) -> asyncio.TimerHandle:
        handle = asyncio.TimerHandle(when, callback, args, self._loop, context)
        heapq.heappush(self._heap, (when, next(self._order), handle))
        return handle

    def run_due(self, now: float) -> None:
        heap = self._heap
        while heap and heap[0][0] <= now:
            handle = heapq.heappop(heap)[2]
            if not handle.cancelled():
                handle._run()

    def note_cancelled(self) -> None:
        """Sweeps out cancelled timers before they outnumber the live ones."""
        self._cancelled += 1
        if self._cancelled > 100 + len(self._heap) // 2:
            self._heap[:] = sorted(timer for timer in self._heap if not timer[2].cancelled())
            self._cancelled = 0
