"""The event loop of the virtual clock: when nothing is ready, time jumps to the next timer.

It has no I/O and no threads, so the same code with the same seed runs the same way every time. The
virtual-time loops on PyPI wrap a selector loop, which costs several times more per event, does not
keep the order of equal timers, and offers nothing like `skip_to`.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine
from contextvars import Context
from heapq import heappush
from typing import Any, TypeVar

from tcamlab.core.clock.timers import ScheduledCall, TimerHeap, collect_less_often, report

T = TypeVar("T")


def run_virtual(main: Coroutine[Any, Any, T]) -> T:
    """Run `main` like `asyncio.run`, on the virtual clock, which starts at zero."""
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(main)


class VirtualLoop(asyncio.BaseEventLoop):
    """An event loop with no I/O, whose clock jumps to the next timer when nothing is ready."""

    _ready: deque[ScheduledCall]
    _stopping: bool

    def __init__(self) -> None:
        super().__init__()
        collect_less_often()
        self._now = 0.0
        self._timers = TimerHeap(self)
        self._heap, self._order = self._timers.heap, self._timers.order

    def time(self) -> float:
        return self._now

    def call_soon(  # type: ignore[override]
        self, callback: Callable[..., Any], *args: Any, context: Context | None = None
    ) -> Any:
        self._ready.append(call := ScheduledCall(callback, args, context))
        return call

    call_soon_threadsafe = call_soon  # type: ignore[assignment]

    def call_at(  # type: ignore[override]
        self, when: float, callback: Callable[..., Any], *args: Any, context: Context | None = None
    ) -> Any:
        call = ScheduledCall(callback, args, context, when, self._timers)
        heappush(self._heap, (when, next(self._order), call))
        return call

    def call_later(  # type: ignore[override]
        self, delay: float, callback: Callable[..., Any], *args: Any, context: Context | None = None
    ) -> Any:
        return self.call_at(self._now + delay, callback, *args, context=context)

    def skip_to(self, when: float) -> bool:
        """Move the clock to `when` with no turn of the loop. False if anything is due first."""
        if self._ready or self._timers.next_at <= when:
            return False
        if when > self._now:
            self._now = when
        return True

    def _run_once(self) -> None:
        """Run turns until the loop is stopped. Not returning after each turn saves a call."""
        ready, heap, run_due = self._ready, self._heap, self._timers.run_due
        while True:
            if not ready:
                if not heap:
                    raise RuntimeError("deadlock: every task waits, and no timer is set")
                if heap[0][0] > self._now:
                    self._now = heap[0][0]
                run_due(self._now)
            for _ in range(len(ready)):
                call = ready.popleft()
                if (callback := call.callback) is not None:
                    try:
                        if call.context is None:
                            callback(*call.args)
                        else:
                            call.context.run(callback, *call.args)
                    except (Exception, asyncio.CancelledError) as error:
                        report(self, error)
            if self._stopping:
                return
