"""The queue that runs an app's `Steer` commands one at a time."""

import asyncio
from collections.abc import Callable

from tcamlab.controller.commands import PlanBasis
from tcamlab.controller.steer import Steer
from tcamlab.controller.switch.write_path import Done
from tcamlab.core.errors import TcamlabError


class SteerQueue:
    """Runs one app's `Steer`s in turn, since each is planned on what the one before has left."""

    def __init__(
        self, start: Callable[[Steer, asyncio.Event, Done], None], basis: Callable[[], PlanBasis]
    ) -> None:
        """Create an empty queue.

        `start` carries out one `Steer`, and stops waiting for old packets to drain once its event
        is set. `basis` returns the view's current `PlanBasis`.
        """
        self._start = start
        self._basis = basis
        self._running: tuple[PlanBasis, asyncio.Event] | None = None
        self._next: tuple[Steer, PlanBasis] | None = None
        self._waiters: list[Done] = []

    def add(self, steer: Steer, done: Done) -> None:
        """Queue a `Steer`, in place of any that has not begun."""
        self._next = steer, self._basis()
        self._waiters.append(done)
        if self._running is None:
            self._begin()
        elif self._running[0] != self._next[1]:
            self._running[1].set()  # a link has failed or a host has moved, so traffic may be lost

    def _begin(self) -> None:
        def ended(error: TcamlabError | None) -> None:
            asyncio.get_running_loop().call_soon(self._begin)
            for done in waiters:
                done(error)

        self._running = None
        if self._next is not None:
            (steer, basis), waiters, self._next, self._waiters = self._next, self._waiters, None, []
            self._running = basis, asyncio.Event()
            self._start(steer, self._running[1], ended)
