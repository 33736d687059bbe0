"""Calling a function on many items at once: on local processes, or on a Dask cluster.

Each pool yields an item's index and its result as they finish. An item whose worker was lost has an
exception in place of its result.
"""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.network.lockstep.fork_server import keep_for_life
from tcamlab.testbed.runner.processes import process_pool

T = TypeVar("T")
R = TypeVar("R")
Finished = Generator[tuple[int, R | Exception], None, None]


def on_processes(work: Callable[[T], R], items: Sequence[T], jobs: int) -> Finished[R]:
    """Run `work` on each item in up to `jobs` new processes.

    A process that dies breaks its whole pool, so the items that it might have held are then tried
    one at a time, to find the culprit.
    """
    left, suspects = list(range(len(items))), 0
    while left:
        batch, size = (left[:1], 1) if suspects else (list(left), jobs)
        try:
            with process_pool(size, "spawn", keep_for_life) as pool:
                futures = {pool.submit(work, items[index]): index for index in batch}
                for future in as_completed(futures):
                    result = future.result()
                    left.remove(futures[future])
                    yield futures[future], result
        except BrokenProcessPool:
            if suspects:
                yield left.pop(0), TcamlabError("its process died")
            else:
                suspects = jobs + 2
        suspects = max(0, suspects - 1)


def on_dask(work: Callable[[T], R], items: Sequence[T], address: str) -> Finished[R]:
    """Run `work` on each item on a cluster, which gives a dead worker's items to the others."""
    try:
        import distributed
    except ImportError:
        raise TcamlabError("--scheduler needs Dask: pip install 'tcamlab[dask]'") from None
    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TcamlabError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        futures = {client.submit(work, item, pure=False): n for n, item in enumerate(items)}
        for future in dask.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:
                yield futures[future], error
