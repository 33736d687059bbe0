"""Threads that take turns, and that remember which of the user's lines started them."""

from __future__ import annotations

import _thread
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, Callable

from .. import deadlocks
from ..lines import Line
from ..origins import user_line
from ..patching import patch
from ..scheduler import Strand, scheduler

_real_start_new, _real_submit = _thread.start_new_thread, ThreadPoolExecutor.submit
_real_init, _real_join = threading.Thread.__init__, threading.Thread.join
_STRAND = "_lockstep_strand"


def install() -> None:
    patch(threading.Thread, __init__=_init, join=_join, is_alive=_is_alive)
    for name in {"_start_new_thread", "_start_joinable_thread"} & set(vars(threading)):
        setattr(threading, name, partial(_start, getattr(threading, name)))
    patch(_thread, start_new_thread=_start_new_thread)
    patch(ThreadPoolExecutor, submit=_submit)
    setattr(threading.main_thread(), _STRAND, scheduler.main)


def join_all() -> None:
    """Do as Python does when the main thread ends: wait for each thread that is no daemon."""
    scheduler.main.is_done = True
    for stop_pools in reversed(getattr(threading, "_threading_atexits", [])):
        stop_pools()
    while others := [each for each in threading.enumerate() if not each.daemon and each.is_alive()]:
        others[0].join()


def _init(thread: threading.Thread, *args: Any, **kwargs: Any) -> None:
    scheduler.begin()  # Python 3.13.0 cannot start a thread that was made before a fork
    _real_init(thread, *args, **kwargs)


def _start(real_start: Callable[..., Any], bootstrap: Any, *args: Any, **kwargs: Any) -> Any:
    """Stand in for the function with which `Thread.start` makes the system's thread."""
    thread = bootstrap.__self__
    strand = Strand(thread.name, user_line())
    result = real_start(partial(scheduler.run, strand, bootstrap), *args, **kwargs)
    setattr(thread, _STRAND, strand)
    scheduler.admit(strand)
    return result


def _join(thread: threading.Thread, timeout: float | None = None) -> None:
    strand = _strand_of(thread)
    if strand is None or strand is scheduler.current:
        _real_join(thread, timeout)  # which raises
        return
    if timeout is None and not strand.is_done:
        deadlocks.check(strand)
    scheduler.wait(lambda: strand.is_done, timeout, strand)


def _is_alive(thread: threading.Thread) -> bool:
    scheduler.poll()
    strand = _strand_of(thread)
    return strand is not None and not strand.is_done


def _start_new_thread(
    function: Callable[..., object], args: tuple[Any, ...], kwargs: dict[str, Any] | None = None
) -> int:
    scheduler.begin()
    strand = Strand("a thread", user_line())
    ident = _real_start_new(scheduler.run, (strand, partial(function, *args, **(kwargs or {}))))
    scheduler.admit(strand)
    return ident


def _submit(pool: Any, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
    return _real_submit(pool, _from_line, user_line(), partial(function, *args, **kwargs))


def _from_line(line: Line, job: Callable[[], Any]) -> Any:
    scheduler.current.started_at = line
    return job()


def _strand_of(thread: threading.Thread) -> Strand | None:
    return getattr(thread, _STRAND, None)
