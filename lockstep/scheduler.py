"""The controller's clock, and the baton that lets one of its threads run at a time.

Threads are real, but each is held at its own gate. One that must wait says what for, and opens the
gate of the next whose wait is over. If there is none, it gives the network a turn, which is the
only way for news to arrive. So the same inputs give the same order of everything.

Every wait is a condition that the scheduler tests, and nothing has to wake anything. That costs a
test for each waiting thread at each switch, which is little for the dozens that controllers have.
"""

from __future__ import annotations

import gc
import os
import sys
from _thread import allocate_lock, get_ident
from collections import deque
from contextlib import suppress
from heapq import heappop, heappush
from itertools import count
from os import _exit
from time import process_time
from typing import Any, Callable, NoReturn

from .lines import Line, is_importing_library
from .wire import Link, Start, Turn

LEAST_WAIT_S = 50e-6
"""No timed wait is shorter than this, which is also Linux's usual timer slack."""
_READING_S = 1e-6
_POLLS, _POLLS_TAKE_S = 500, 500e-6
_WAITS_PER_COLLECTION, _WAITS_PER_FULL_COLLECTION = 1000, 30_000


class Strand:
    """One of the controller's threads, as the scheduler knows it."""

    __slots__ = (
        *("name", "ident", "gate", "started_at", "is_done"),
        *("progress", "until", "wait", "interrupts"),
    )

    def __init__(self, name: str, started_at: Line = None) -> None:
        self.name = name
        self.ident = 0
        self.gate = allocate_lock()
        self.gate.acquire()
        self.started_at = started_at
        """Where the user's code started it, or gave a pool the job that it is doing."""
        self.is_done = False
        self.progress = 0
        """How often it has waited or made a call. A loop in which this stays the same is busy."""
        self.until: Callable[[], object] = lambda: True
        self.wait: tuple[object, float | None] = None, None
        """What it waits for, if that is a lock or a thread, and its timeout."""
        self.interrupts: deque[Callable[[], object]] = deque()


class Timer:
    """A callback that the scheduler runs at a model time, unless it is cancelled."""

    __slots__ = ("callback",)

    def __init__(self, callback: Callable[[], object]) -> None:
        self.callback: Callable[[], object] | None = callback

    def cancel(self) -> None:
        self.callback = None


class Scheduler:
    """The clock and the threads of one controller, and its end of the link to the network."""

    def __init__(self) -> None:
        self.now = 0.0
        self.main = self.current = Strand("MainThread")
        self.strands = [self.main]
        self.activity = 0
        """A count that grows whenever something happens that a busy loop could be waiting for."""
        self.polls = self.readings = 0
        """How often it has looked at anything without waiting, and how often at the clock."""
        self.handlers: dict[str, Callable[..., object]] = {}
        """What to call for each kind of message from the network."""
        self._fork: Callable[[], None] | None = None
        self._link: Link | None = None
        self._costs: dict[str, float] = {}
        self._ready: deque[Strand] = deque()
        self._waiting: list[Strand] = []
        self._timers: list[tuple[float, int, Timer]] = []
        self._order = count()
        self._outbox: list[tuple[float, tuple[Any, ...]]] = []
        self._polls_before = self._waits = 0
        self._is_choosing = False
        self._resumed_at = 0.0

    def defer(self, fork: Callable[[], None]) -> None:
        """Have `begin` call `fork`, which returns once in each run, having called `connect`."""
        self._fork = fork

    def begin(self) -> None:
        """Mark the end of what all runs share. Call it before anything that belongs to one run."""
        fork, self._fork = self._fork, None
        if fork:
            fork()

    @property
    def has_begun(self) -> bool:
        return self._fork is None

    def connect(self, link: Link, start: Start) -> None:
        """Join a network, and take its time."""
        self._link, self.now, self._costs = link, start.now, start.costs
        self.main.ident = get_ident()
        gc.disable()
        self._resume()

    def is_running(self, strand: Strand) -> bool:
        """True if the caller is that strand's own code, and not a timer or a message's handler."""
        return strand is self.current and not self._is_choosing

    def read_clock(self) -> float:
        """Return the model time. Each reading takes a microsecond, so no two are equal."""
        if self._fork and not is_importing_library():
            self.begin()
        self.poll()
        self.readings += 1
        self.now += _READING_S
        return self.now

    def think(self, about: str, times: int = 1) -> None:
        """Move the clock on by the stated cost of a `batch`, `request`, `write` or `update`."""
        self.now += self._costs[about] * times
        self.current.progress += 1

    def poll(self) -> None:
        """Count a look at the clock, a lock or a descriptor. Many in a row let time move."""
        self.polls += 1
        if self.polls - self._polls_before > _POLLS and self._link and not self._is_choosing:
            self.idle(_POLLS_TAKE_S)

    def wait(
        self, until: Callable[[], object], timeout: float | None = None, on: object = None
    ) -> bool:
        """Let others run until a condition holds, and return False if the timeout came first.

        The condition is tested in any thread. `on` is the lock or the strand that is waited for.
        """
        if timeout is not None and timeout <= 0:
            self.poll()
            return bool(until())
        if until():
            return True
        self.current.progress += 1
        self.activity += 1
        return self._wait(until, timeout, on)

    def idle(self, seconds: float | None, until: Callable[[], object] = bool) -> bool:
        """Wait like `wait`, for a thread that is only marking time, and has changed nothing."""
        return self._wait(until, seconds, None)

    def call_later(self, seconds: float, callback: Callable[[], object]) -> Timer:
        """Run a callback, which must not wait, after this much model time."""
        timer = Timer(callback)
        heappush(self._timers, (self.now + max(seconds, LEAST_WAIT_S), next(self._order), timer))
        return timer

    def admit(self, strand: Strand) -> None:
        """Give turns to a new thread, which has been started on `run`."""
        self.strands.append(strand)
        self._waiting.append(strand)

    def run(self, strand: Strand, work: Callable[[], object]) -> None:
        """Be a new thread: wait for the baton, do the work, and pass the baton on."""
        strand.gate.acquire()
        strand.ident = get_ident()
        try:
            work()
        finally:
            strand.is_done = True
            self.strands.remove(strand)
            self.activity += 1
            self._choose().gate.release()

    def send(self, *message: Any) -> None:
        """Send the network a message, which leaves at the controller's present time."""
        self._outbox.append((self.now, message))

    def leave(self, status: int) -> NoReturn:
        """End the process. What it has sent still arrives."""
        self.begin()
        status &= 0xFF
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):
                stream.flush()
        with suppress(OSError):
            self._hand_over(status)
        _exit(status)

    def _wait(self, until: Callable[[], object], timeout: float | None, on: object) -> bool:
        self.begin()
        self._collect_garbage()
        me, expired = self.current, []
        timer = None
        if timeout is not None and timeout != float("inf"):
            timer = self.call_later(timeout, lambda: expired.append(True))
        try:
            while True:
                me.until, me.wait = lambda: expired or me.interrupts or until(), (on, timeout)
                self._waiting.append(me)
                chosen = self._choose()
                if chosen is not me:
                    chosen.gate.release()
                    me.gate.acquire()
                me.wait = None, None
                while me.interrupts:
                    me.interrupts.popleft()()
                if until():
                    return True
                if expired:
                    return False
        finally:
            if timer:
                timer.cancel()

    def _collect_garbage(self) -> None:
        """Collect at fixed waits, since a finaliser can cancel a call, and must have the baton."""
        self._waits += 1
        if self._waits % _WAITS_PER_COLLECTION == 0:
            gc.collect(1 if self._waits % _WAITS_PER_FULL_COLLECTION else 2)

    def _choose(self) -> Strand:
        """Return the strand that runs next, giving the network turns until there is one."""
        self._is_choosing = True
        while not self._ready:
            self._ready.extend([strand for strand in self._waiting if strand.until()])
            for strand in self._ready:
                self._waiting.remove(strand)
            if not self._ready:
                self._exchange()
        self._is_choosing = False
        self.current = self._ready.popleft()
        return self.current

    def _exchange(self) -> None:
        """Give the network a turn, and then take in its messages and run the timers now due."""
        assert self._link is not None
        try:
            self._hand_over(None)
            now, messages = self._link.receive()
        except (EOFError, OSError):
            _exit(os.EX_UNAVAILABLE)
        self._resume()
        self.now = due_by = max(self.now, now)
        if messages:
            self.activity += 1
            self.now += max(self._costs["batch"], _READING_S)
        for kind, *arguments in messages:
            self.handlers[kind](*arguments)
        while self._timers and self._timers[0][0] <= due_by:
            callback = heappop(self._timers)[2].callback
            if callback:
                callback()

    def _resume(self) -> None:
        self._polls_before, self._resumed_at = self.polls, process_time()

    def _hand_over(self, status: int | None) -> None:
        assert self._link is not None
        while self._timers and self._timers[0][2].callback is None:
            heappop(self._timers)
        wake_at = self._timers[0][0] if self._timers else None
        outbox, self._outbox = self._outbox, []
        used_s = process_time()
        self._link.send(Turn(self.now, wake_at, outbox, used_s - self._resumed_at, used_s, status))


scheduler = Scheduler()
