"""Finding threads that will never run again, and saying where each thread is."""

from __future__ import annotations

import sys
from typing import Any
from weakref import WeakSet

from .lines import Line, innermost, is_users
from .scheduler import Strand, scheduler

tasks: WeakSet[Any] = WeakSet()
"""Every asyncio task. Each `wants` the lock that it waits for, if any."""


def check(wanted: Any) -> None:
    """End the run if to wait for ever for this lock or strand would close a circle of threads."""
    me = scheduler.current
    chain = _chain(wanted)
    if me in chain and (chain[0] is not me or getattr(wanted, "is_mutex", False)):
        scheduler.send("deadlock", whereabouts())
        scheduler.leave(1)


def is_any_stranded() -> bool:
    """True if a thread or a task seems to wait for a lock that will never be released.

    That is so if the holder has ended, or waits without limit for an event, or for a lock in turn.
    """
    if any(map(_is_in_circle, tasks)):
        return True
    for strand in scheduler.strands:
        wanted, timeout = strand.wait
        holder = getattr(wanted, "holder", None)
        is_held = timeout is None and holder is not None and holder is not strand
        if is_held and holder and (holder.is_done or _is_on_signal(holder)):
            return True
    return False


def whereabouts() -> list[tuple[str, Line]]:
    """Return the name and the line of each thread and task that is in the user's code."""
    frames = sys._current_frames()
    found = [(s.name, innermost(frames[s.ident])) for s in scheduler.strands if s.ident in frames]
    for task in sorted((each for each in tasks if not each.done()), key=hash):
        found.append((f"task {task.get_name()}", _awaiting_at(task.get_coro())))
    return [(name, line) for name, line in found if line]


def _awaiting_at(coroutine: Any) -> Line:
    line = None
    while getattr(coroutine, "cr_frame", None):
        frame, coroutine = coroutine.cr_frame, coroutine.cr_await
        if is_users(frame.f_code.co_filename):
            line = frame.f_code.co_filename, frame.f_lineno
    return line


def _is_in_circle(task: Any) -> bool:
    seen: list[object] = []
    while getattr(task, "wants", None) and task not in seen:
        seen.append(task)
        task = getattr(task.wants, "holder", None)
    return task in seen


def _chain(wanted: object) -> list[Strand]:
    """Return the holder of a lock, the holder of what that one waits for, and so on."""
    chain: list[Strand] = []
    while True:
        holder = wanted if isinstance(wanted, Strand) else getattr(wanted, "holder", None)
        if holder is None or holder in chain:
            return chain
        chain.append(holder)
        wanted, timeout = holder.wait
        if timeout is not None:
            return chain


def _is_on_signal(strand: Strand) -> bool:
    """True if it waits without limit on an event, a queue or a condition."""
    wanted, timeout = strand.wait
    return timeout is None and getattr(wanted, "holder", None) is strand
