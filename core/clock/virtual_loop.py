"""The event loop of the virtual clock: when nothing is ready, time jumps to the next timer.

It has no I/O and no threads, so the same code with the same seed runs the same way every time. The
virtual-time loops on PyPI wrap a selector loop, which costs several times more per event, does not
keep the order of equal timers, and offers nothing like `skip_to`.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Coroutine
from contextvars import Context
from typing import Any, TypeVar

from tcamlab.core.clock.timers import TimerHeap, collect_less_often

T = TypeVar("T")


def run_virtual(main: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run` on the virtual clock, which starts at zero."""
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(main)


class VirtualLoop(asyncio.BaseEventLoop):
    _ready: deque[asyncio.Handle]

    def __init__(self) -> None:
        super().__init__()
        collect_less_often()
        self._now = 0.0
        self._timers = TimerHeap(self)

    def time(self) -> float:
        return self._now

    def call_at(  # type: ignore[override]
        self, when: float, callback: Callable[..., Any], *args: Any, context: Context | None = None
    ) -> asyncio.TimerHandle:
        return self._timers.add(when, callback, args, context)

    def skip_to(self, when: float) -> bool:
        """Move the clock forward without a turn of the loop, if nothing is due on the way."""
        if self._ready or self._timers.next_at <= when:
            return False
        if when > self._now:
            self._now = when
        return True

    def _run_once(self) -> None:
        ready = self._ready
        if not ready:
            if self._timers.next_at == math.inf:
                raise RuntimeError("deadlock: every task waits, and no timer is set")
            self._now = max(self._now, self._timers.next_at)
            self._timers.run_due(self._now)
        for _ in range(len(ready)):
            handle = ready.popleft()
            if not handle.cancelled():
                handle._run()

    def _timer_handle_cancelled(self, handle: asyncio.TimerHandle) -> None:
        self._timers.note_cancelled()

    def _write_to_self(self) -> None:
        """Wakes a loop that sleeps, which this one never does."""
