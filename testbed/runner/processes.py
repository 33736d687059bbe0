"""A pool of worker processes that never outlives its owner."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

_MAX_DEFAULT_WORKERS = 16


def default_jobs() -> int:
    """Return the usual number of workers: one for each core, up to a limit."""
    return min(os.cpu_count() or 1, _MAX_DEFAULT_WORKERS)


@contextmanager
def process_pool(
    size: int, start: str, prepare: Callable[..., object] | None = None, *args: Any
) -> Iterator[ProcessPoolExecutor]:
    """Give a pool whose workers each call `prepare` first, and are killed on the way out."""
    before = set(multiprocessing.active_children())
    context = multiprocessing.get_context(start)
    pool = ProcessPoolExecutor(size, context, partial(_begin, prepare, *args))
    try:
        yield pool
    finally:
        for process in set(multiprocessing.active_children()) - before:
            process.kill()
        pool.shutdown(cancel_futures=True)


def _begin(prepare: Callable[..., object] | None, *args: Any) -> None:
    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the owner to handle
    threading.Thread(target=follow_parent, daemon=True).start()
    if prepare:
        prepare(*args)
