"""The event loop of the live clock: uvloop for its quick I/O, with precise timers.

uvloop reads its clock once per iteration and rounds timers to the millisecond, in either
direction. A modelled write may take one millisecond and must never land early, so this loop reads
the real clock and keeps its timers on a Linux timerfd, which is good to some tens of microseconds.

Its time can be *dilated*: the machine's monotonic clock, divided by a factor. All processes of a
run then agree on the time, and whatever reads it from the loop slows down alike, while the
emulator's own delays shrink by that factor.
"""

import asyncio
import ctypes
import os
import sys
import time
from collections.abc import Callable, Coroutine
from contextvars import Context
from typing import Any, Self, TypeVar

import uvloop

from tcamlab.core.clock.lag import LagMeter
from tcamlab.core.clock.timers import TimerHeap, collect_less_often
from tcamlab.core.errors import TcamlabError

T = TypeVar("T")

_ABSOLUTE = 1  # TFD_TIMER_ABSTIME
_FAR_FUTURE_S = 2**31 - 2
_TimerSpec = ctypes.c_long * 4  # struct itimerspec: interval, then expiry


def run_live(main: Coroutine[Any, Any, T], dilation: float = 1) -> T:
    """Run `main` like `asyncio.run`, on a live clock `dilation` times slower than the wall's."""
    with asyncio.Runner(loop_factory=lambda: _new_loop(dilation)) as runner:
        return runner.run(main)


def dilation() -> float:
    """Return the wall seconds in one second of the running loop: 1 on any loop but ours."""
    loop = asyncio.get_running_loop()
    return loop.dilation if isinstance(loop, _PreciseLoop) else 1


def timer_lag() -> LagMeter:
    """Return the meter of how late the running loop's timers have fired."""
    loop = asyncio.get_running_loop()
    return loop.lag if isinstance(loop, _PreciseLoop) else LagMeter()


def _new_loop(dilation: float) -> asyncio.AbstractEventLoop:
    if sys.platform == "linux":
        return _PreciseLoop(dilation)
    if dilation != 1:
        raise TcamlabError("time dilation needs Linux")
    return asyncio.new_event_loop()


class _PreciseLoop(uvloop.Loop):
    """A uvloop loop with a dilated clock, and timers on a timerfd."""

    def __new__(cls, dilation: float) -> Self:
        return super().__new__(cls)

    def __init__(self, dilation: float) -> None:
        super().__init__()
        collect_less_often()
        self.dilation = dilation
        self.lag = LagMeter()
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._fd = self._libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self._fd < 0:
            raise OSError(ctypes.get_errno(), "cannot create a timer")
        self._timers = TimerHeap(self)
        self.add_reader(self._fd, self._fire)

    def time(self) -> float:
        return time.monotonic() / self.dilation

    def call_later(  # type: ignore[override]
        self, delay: float, callback: Callable[..., Any], *args: Any, context: Context | None = None
    ) -> asyncio.TimerHandle:
        return self.call_at(self.time() + delay, callback, *args, context=context)

    def call_at(  # type: ignore[override]
        self, when: float, callback: Callable[..., Any], *args: Any, context: Context | None = None
    ) -> asyncio.TimerHandle:
        is_first = when < self._timers.next_at
        handle: asyncio.TimerHandle = self._timers.add(when, callback, args, context)
        if is_first:
            self._arm()
        return handle

    def call_soon_threadsafe(  # type: ignore[override]
        self, callback: Callable[..., Any], *args: Any, context: Context | None = None
    ) -> asyncio.Handle:
        """Schedule a callback from another thread, but drop gRPC's once the loop has closed.

        gRPC finishes a cancelled call in its own time, and gives no way to wait for that. If we
        have closed by then, nobody wants the result, and a refusal would surface on the next loop.
        """
        if self.is_closed() and str(getattr(callback, "__module__", "")).startswith("grpc."):
            return asyncio.Handle(callback, args, self, context)
        return super().call_soon_threadsafe(callback, *args, context=context)

    def close(self) -> None:
        if not self.is_closed():
            super().close()
            os.close(self._fd)

    def _fire(self) -> None:
        if (now := self.time()) >= self._timers.next_at:
            self.lag.record(now - self._timers.next_at)
            self._timers.run_due(now)
        self._arm()

    def _arm(self) -> None:
        """Set the timerfd for the earliest timer.

        Setting the timer also clears its last expiry, so the descriptor is never read.
        """
        nanos = int(min(max(self._timers.next_at * self.dilation, 0), _FAR_FUTURE_S) * 1e9) + 1
        expiry = _TimerSpec(0, 0, *divmod(nanos, 10**9))
        self._libc.timerfd_settime(self._fd, _ABSOLUTE, expiry, None)
