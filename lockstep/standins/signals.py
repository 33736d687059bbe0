"""Signals that a controller sends itself, alarms on the model's clock, and the final SIGTERM.

Python runs a handler in the main thread, so a signal waits until that thread has the baton.
"""

from __future__ import annotations

import _thread
import math
import os
import signal
from functools import partial

from ..patching import replace
from ..scheduler import Timer, scheduler

_real_kill, _real_raise, _real_set_timer = os.kill, signal.raise_signal, signal.setitimer


class _Signals:
    """The signals that have been handled, and the process's one real-time alarm."""

    def __init__(self) -> None:
        self._handled = 0
        self._alarm: Timer | None = None
        self._due = self._interval = 0.0

    def send(self, number: int = signal.SIGINT) -> None:
        """Have the main thread handle a signal: at once if it is running, or else next."""
        if scheduler.is_running(scheduler.main):
            self._handle(number)
        else:
            scheduler.main.interrupts.append(partial(self._handle, number))

    def kill(self, pid: int, number: int) -> None:
        if pid == os.getpid() and number:
            self.send(number)
        else:
            _real_kill(pid, number)

    def pause(self) -> None:
        before = self._handled
        scheduler.wait(lambda: self._handled != before)

    def alarm(self, seconds: int) -> int:
        return math.ceil(self.set_timer(signal.ITIMER_REAL, seconds)[0])

    def set_timer(self, which: int, seconds: float, interval: float = 0) -> tuple[float, float]:
        if which != signal.ITIMER_REAL:
            return _real_set_timer(which, seconds, interval)
        scheduler.begin()
        before = max(0, self._due - scheduler.now), self._interval
        if self._alarm:
            self._alarm.cancel()
        self._alarm = scheduler.call_later(seconds, self._ring) if seconds else None
        self._due, self._interval = scheduler.now + seconds, interval
        return before

    def _ring(self) -> None:
        self.set_timer(signal.ITIMER_REAL, self._interval, self._interval)
        self.send(signal.SIGALRM)

    def _handle(self, number: int) -> None:
        self._handled += 1
        _real_raise(number)


def install() -> None:
    signals = _Signals()
    replace(os, kill=signals.kill)
    replace(_thread, interrupt_main=signals.send)
    replace(
        signal,
        raise_signal=signals.send,
        pause=signals.pause,
        alarm=signals.alarm,
        setitimer=signals.set_timer,
    )
    scheduler.handlers["terminate"] = partial(signals.send, signal.SIGTERM)
