"""Callbacks that run in the order they were queued, each no sooner than its time."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any


class DelayLine:
    """A first-in, first-out queue of delayed callbacks, like a wire with a delay.

    The loop's own timers do not keep the order of callbacks that are due at the same time.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[tuple[float, Callable[..., object], tuple[Any, ...]]] = deque()
        self._timer: asyncio.Handle | None = None

    def __len__(self) -> int:
        return len(self._waiting)

    def call_at(self, due: float, callback: Callable[..., object], *args: Any) -> None:
        self._waiting.append((due, callback, args))
        if self._timer is None:
            self._arm()

    def call_later(self, delay: float, callback: Callable[..., object], *args: Any) -> None:
        self.call_at(self._loop.time() + delay, callback, *args)

    def clear(self) -> list[tuple[Any, ...]]:
        """Cancel every waiting call, and return the arguments of each."""
        dropped = [args for _, _, args in self._waiting]
        self._waiting.clear()
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        return dropped

    def _arm(self) -> None:
        due = self._waiting[0][0]
        if due <= self._loop.time():
            self._timer = self._loop.call_soon(self._fire)
        else:
            self._timer = self._loop.call_at(due, self._fire)

    def _fire(self) -> None:
        waiting = self._waiting
        now = max(self._loop.time(), waiting[0][0])
        try:
            for _ in range(len(waiting)):  # what a callback adds waits for the next turn
                if not waiting or waiting[0][0] > now:
                    break
                _, callback, args = waiting.popleft()
                callback(*args)
        finally:
            if self._timer is not None:
                self._timer.cancel()
                self._timer = None
            if waiting:
                self._arm()


async def sleep_until(due: float) -> None:
    """Sleep until an absolute time on the loop's clock, so that overheads cannot add up."""
    loop = asyncio.get_running_loop()
    if due > loop.time():
        reached = loop.create_future()
        timer = loop.call_at(due, _resolve, reached)
        try:
            await reached
        except asyncio.CancelledError:
            timer.cancel()
            raise


def _resolve(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)
