"""Locks that wait on the scheduler.

`Condition`, `Event`, `Semaphore`, `Barrier`, the queues and `concurrent.futures` are plain Python
on top of these, and so need no stand-ins.
"""

from __future__ import annotations

import _multiprocessing  # type: ignore[import-not-found]
import _thread
import logging
import queue
import threading
from collections import deque
from typing import Any

from .. import deadlocks
from ..patching import namespaces, patch, replace
from ..scheduler import Strand, scheduler


class Lock:
    """`threading.Lock`. It goes to the thread that has waited longest, so that none starves."""

    __slots__ = ("__weakref__", "_queue", "holder", "is_mutex")

    def __init__(self) -> None:
        self.holder: Strand | None = None
        self.is_mutex = False
        """True if only its holder releases it. Otherwise it may be a signal between threads."""
        self._queue: deque[Strand] = deque()

    def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
        scheduler.poll()
        if timeout != -1 and (timeout < 0 or not blocking):
            raise ValueError("a timeout must be positive, and needs a call that blocks")
        if self.holder is None:
            self.holder = scheduler.current
            return True
        return bool(blocking) and self._wait(None if timeout == -1 else timeout)

    def release(self) -> None:
        if self.holder is None:
            raise RuntimeError("release unlocked lock")
        self._pass_on()

    def locked(self) -> bool:
        scheduler.poll()
        return self.holder is not None

    def __enter__(self) -> bool:
        self.is_mutex = True
        return self.acquire()

    def __exit__(self, *_: object) -> None:
        self.release()

    def _at_fork_reinit(self) -> None:
        self.holder = None

    def _wait(self, timeout: float | None) -> bool:
        me = scheduler.current
        if timeout is None:
            deadlocks.check(self)
        self._queue.append(me)
        try:
            return scheduler.wait(lambda: me not in self._queue, timeout, self)
        except BaseException:  # from a signal's handler
            if me not in self._queue:
                self._pass_on()
            raise
        finally:
            if me in self._queue:
                self._queue.remove(me)

    def _pass_on(self) -> None:
        self.holder = self._queue.popleft() if self._queue else None


class RLock(Lock):
    """`threading.RLock`, with the private methods that `Condition` calls."""

    __slots__ = ("_depth",)

    def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
        if self._is_owned():
            self._depth += 1
            return True
        self.is_mutex = True
        if not super().acquire(blocking, timeout):
            return False
        self._depth: int = 1
        return True

    def release(self) -> None:
        if not self._is_owned():
            raise RuntimeError("cannot release un-acquired lock")
        self._depth -= 1
        if not self._depth:
            self._pass_on()

    def _is_owned(self) -> bool:
        return self.holder is scheduler.current

    def _recursion_count(self) -> int:
        return self._depth if self._is_owned() else 0

    def _release_save(self) -> int:
        self._pass_on()
        return self._depth

    def _acquire_restore(self, depth: int) -> None:
        self.acquire()
        self._depth = depth


class _SharedLock:
    """The semaphore under multiprocessing's queues, which controllers also use between threads."""

    _kind = _multiprocessing.SemLock  # which Python 3.8 cannot subclass
    SEM_VALUE_MAX = _kind.SEM_VALUE_MAX

    def __init__(self, *args: Any) -> None:
        self._real = self._kind(*args)

    def acquire(self, block: bool = True, timeout: float | None = None) -> bool:
        scheduler.poll()
        while not self._real.acquire(False):
            if not (block and scheduler.wait(lambda: not self._real._is_zero(), timeout)):
                return False
        return True

    def __enter__(self) -> bool:
        return self.acquire()

    def __exit__(self, *_: object) -> None:
        self._real.release()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)


def install() -> None:
    stand_ins = {_thread.LockType: Lock, type(threading.RLock()): RLock}
    replace(_thread, allocate_lock=Lock, RLock=RLock)
    patch(threading, Lock=Lock, _allocate_lock=Lock)
    patch(queue, SimpleQueue=vars(queue)["_PySimpleQueue"])
    patch(_multiprocessing, SemLock=_SharedLock)
    for names in (*namespaces(), vars(logging.lastResort)):  # the locks that exist already
        names.update({k: stand_ins[type(v)]() for k, v in names.items() if type(v) in stand_ins})
