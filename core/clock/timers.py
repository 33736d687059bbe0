"""The timers of our event loops. A large run sets millions, so they are lighter than asyncio's."""

import asyncio
import gc
import heapq
import math
from collections.abc import Callable
from contextvars import Context
from itertools import count
from typing import Any


def collect_less_often() -> None:
    """Raise the garbage collector's thresholds.

    By default Python collects every 700 objects, and soon goes over every rule there is. That is a
    third of a large run's time, and on the live clock it makes writes late.
    """
    gc.set_threshold(max(200_000, gc.get_threshold()[0]), 20, 100)


class ScheduledCall:
    """A scheduled callback: a lighter `asyncio.TimerHandle`.

    With no context, it runs in the loop's own.
    """

    __slots__ = ("args", "callback", "context", "due", "timers")

    def __init__(
        self,
        callback: Callable[..., object],
        args: tuple[Any, ...],
        context: Context | None,
        due: float = 0,
        timers: "TimerHeap | None" = None,
    ) -> None:
        self.callback: Callable[..., object] | None = callback
        self.args = args
        self.context = context
        self.due = due
        self.timers = timers

    def when(self) -> float:
        return self.due

    def cancelled(self) -> bool:
        return self.callback is None

    def cancel(self) -> None:
        if self.callback is not None:
            self.callback, self.args = None, ()
            if self.timers is not None:
                self.timers.note_cancelled()


def report(loop: asyncio.AbstractEventLoop, error: Exception | asyncio.CancelledError) -> None:
    """Pass a callback's exception to the loop's exception handler."""
    loop.call_exception_handler({"message": "a callback failed", "exception": error})


class TimerHeap:
    """A heap of timers, ordered by due time and then by the order in which they were set."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.heap: list[tuple[float, int, ScheduledCall]] = []
        self.order = count()
        self._loop = loop
        self._cancelled = 0

    @property
    def next_at(self) -> float:
        """The time of the earliest timer, or infinity if there is none."""
        return self.heap[0][0] if self.heap else math.inf

    def add(
        self,
        when: float,
        callback: Callable[..., object],
        args: tuple[Any, ...],
        context: Context | None,
    ) -> Any:
        """Set a timer, and return its `ScheduledCall`."""
        call = ScheduledCall(callback, args, context, when, self)
        heapq.heappush(self.heap, (when, next(self.order), call))
        return call

    def run_due(self, now: float) -> None:
        """Run every timer that is due by `now`. A callback's exception goes to the loop."""
        heap = self.heap
        while heap and heap[0][0] <= now:
            call = heapq.heappop(heap)[2]
            if (callback := call.callback) is not None:
                call.timers = None
                try:
                    if call.context is None:
                        callback(*call.args)
                    else:
                        call.context.run(callback, *call.args)
                except (Exception, asyncio.CancelledError) as error:
                    report(self._loop, error)

    def note_cancelled(self) -> None:
        """Count a cancelled timer, and purge such timers before they outnumber the live ones."""
        self._cancelled += 1
        if self._cancelled > 100 + len(self.heap) // 2:
            self.heap[:] = sorted(timer for timer in self.heap if not timer[2].cancelled())
            self._cancelled = 0
