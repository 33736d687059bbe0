"""Running a network's event loop beside a thread that blocks, such as Mininet's prompt."""

import asyncio
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import Any, Generic, Self, TypeVar

from tcamlab.core.clock.live_loop import run_live
from tcamlab.testbed.backends.mode import RunMode
from tcamlab.testbed.network.network import Network

T = TypeVar("T")
N = TypeVar("N", bound=Network)


class BackgroundNetwork(Generic[N]):
    """Use it with `with`: it starts the network on a thread of its own, and stops it."""

    def __init__(self, network: N, mode: RunMode) -> None:
        self.network = network
        self._task: Future[asyncio.Task[Any]] = Future()
        self._ready: Future[None] = Future()
        factor = mode.factor()
        self._thread = threading.Thread(target=lambda: run_live(self._run(), factor), daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        try:
            self._ready.result()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._thread.is_alive() and not (self._ready.done() and self._ready.exception()):
            task = self._task.result()
            task.get_loop().call_soon_threadsafe(task.cancel)
        self._thread.join()

    def call(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Run a coroutine on the network's loop, and wait for its result."""
        return asyncio.run_coroutine_threadsafe(coroutine, self._task.result().get_loop()).result()

    async def _run(self) -> None:
        task = asyncio.current_task()
        assert task is not None
        self._task.set_result(task)
        try:
            async with self.network:
                self._ready.set_result(None)
                await asyncio.Event().wait()
        except asyncio.CancelledError:
            pass
        except Exception as error:
            if self._ready.done():
                raise
            self._ready.set_exception(error)
