"""Finding threads that will never run again, and saying where each thread is."""

from __future__ import annotations

import sys
from typing import Any

from .lines import Line, innermost
from .scheduler import Strand, scheduler


def check(wanted: Any) -> None:
    """End the run if to wait for ever for this lock or strand would close a circle of threads."""
    me = scheduler.current
    chain = _chain(wanted)
    if me in chain and (chain[0] is not me or getattr(wanted, "is_mutex", False)):
        scheduler.send("deadlock", whereabouts())
        scheduler.leave(1)


def is_any_stranded() -> bool:
    """True if a thread waits for a mutex whose holder has ended, or itself waits without limit."""
    for strand in scheduler.strands:
        wanted, timeout = strand.wait
        holder = getattr(wanted, "holder", None)
        is_held = timeout is None and holder is not None and holder is not strand
        if is_held and holder and (holder.is_done or _is_on_signal(holder)):
            return True
    return False


def whereabouts() -> list[tuple[str, Line]]:
    """Return the name and the line of each thread that is in the user's code."""
    frames = sys._current_frames()
    found = [(s.name, innermost(frames[s.ident])) for s in scheduler.strands if s.ident in frames]
    return [(name, line) for name, line in found if line]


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
