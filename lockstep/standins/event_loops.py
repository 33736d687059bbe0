"""What asyncio needs beyond the clock and `select`, on which its own event loop already runs."""

from __future__ import annotations

import asyncio
from typing import Any, Callable

from .. import deadlocks
from ..busy_loops import Loop, doze, step_after
from ..origins import user_line
from ..patching import after_import, patch
from ..scheduler import scheduler
from .chance import Numbered, number_of
from .clocks import UPTIME_S

_real_run_once = vars(asyncio.BaseEventLoop)["_run_once"]
_real_acquire = asyncio.Lock.acquire


class Future(asyncio.Future, Numbered):  # type: ignore[type-arg]
    """A future whose place in a set is the same in every run."""


class Task(asyncio.Task, Numbered):  # type: ignore[type-arg]
    """A task that remembers the user's line that started it."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.started_at = user_line()
        self.wants: asyncio.Lock | None = None
        super().__init__(*args, **kwargs)
        deadlocks.tasks.add(self)


class _PlainLoop(asyncio.SelectorEventLoop):
    """What a controller gets in place of uvloop's loop, whose timers are real."""


def install() -> None:
    patch(asyncio.BaseEventLoop, time=_time, _run_once=_run_once)
    patch(asyncio.Lock, acquire=_acquire)
    patch(asyncio.tasks, Task=Task)
    patch(asyncio.futures, Future=Future)
    patch(vars(asyncio.tasks)["_GatheringFuture"], __hash__=number_of)
    patch(asyncio, as_completed=_in_order(asyncio.as_completed))
    if not hasattr(asyncio, "TaskGroup"):  # since Python 3.11, `wait` takes no coroutines
        patch(asyncio, wait=_in_order(asyncio.wait))
    after_import("uvloop", lambda uvloop: patch(uvloop, Loop=_PlainLoop))


def _time(loop: object) -> float:
    return UPTIME_S + scheduler.now


def _run_once(loop: Any) -> None:
    """Run one turn of an event loop. If all its ready tasks are only spinning, doze first."""
    idle_tasks, Loop.idle_tasks = Loop.idle_tasks, 0
    if 0 < len(loop._ready) <= idle_tasks:
        since = vars(loop).setdefault("_idle_since", scheduler.now)
        timers = [timer.when() - loop.time() for timer in loop._scheduled[:1]]
        doze(min([step_after(scheduler.now - since), *timers]))
    else:
        vars(loop).pop("_idle_since", None)
    _real_run_once(loop)


async def _acquire(lock: asyncio.Lock) -> bool:
    """Take a lock, noting which task wants it and which holds it, for `deadlocks`."""
    task = asyncio.current_task()
    patch(task, wants=lock)
    try:
        await _real_acquire(lock)
    finally:
        patch(task, wants=None)
    patch(lock, holder=task)
    return True


def _in_order(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function that starts coroutines in the order of a set, and so of their addresses."""

    def start_in_order(work: Any, *args: Any, **kwargs: Any) -> Any:
        is_list = not (asyncio.isfuture(work) or asyncio.iscoroutine(work))
        if is_list and asyncio._get_running_loop() is not None:
            work = [asyncio.ensure_future(each) for each in dict.fromkeys(work)]
        return function(work, *args, **kwargs)

    return start_in_order
