"""The repair loop: asking an app what to do when the topology has changed."""

import asyncio
from collections.abc import Callable

from tcamlab.controller.commands import Command, count_rules
from tcamlab.controller.switch.pacer import WritePacer
from tcamlab.controller.switch.write_path import Done
from tcamlab.core.errors import TcamlabError

RETRY_S = 1.0


class RepairLoop:
    """One for each app, so that none waits for another's switches.

    A user's app is asked again only when its last commands have ended. Routing is asked at once:
    its plans are `Update`s, which a change of topology ends, and each waits only for the switches
    that it writes. So a slow switch holds up no repair but its own.
    """

    def __init__(
        self,
        plan: Callable[[], list[Command]],
        carry_out: Callable[[list[Command], Done], None],
        report: Done,
        pacer: WritePacer,
        rule_cost_s: float,
        *,
        overlaps: bool,
    ) -> None:
        """`rule_cost_s` is charged for each rule that is planned, before it is written."""
        self._loop = asyncio.get_running_loop()
        self.first: asyncio.Future[TcamlabError | None] = self._loop.create_future()
        """How the first plan ended."""
        self._plan = plan
        self._carry_out = carry_out
        self._report = report
        self._pacer = pacer
        self._rule_cost_s = rule_cost_s
        self._overlaps = overlaps
        self._wanted = asyncio.Event()
        self._ended = asyncio.Event()
        self._running = 0
        self._retry: asyncio.TimerHandle | None = None

    @property
    def is_idle(self) -> bool:
        return not (self._running or self._wanted.is_set())

    def want(self) -> None:
        self._wanted.set()

    def want_later(self) -> None:
        """Something has failed, and may work in a while."""
        if self._retry is None and not self._wanted.is_set():
            self._retry = self._loop.call_later(RETRY_S, self.want)

    async def run(self) -> None:
        self.want()
        try:
            while True:
                await self._wanted.wait()
                self._wanted.clear()
                self._cancel_retry()
                self.start(self._plan())
                if not self._overlaps:
                    await self._ended.wait()
        finally:
            self._cancel_retry()

    def start(self, commands: list[Command]) -> None:
        urgent, background = count_rules(commands)
        now = self._loop.time()
        if urgent:
            self._pacer.charge_planning(now, self._rule_cost_s * urgent)
        if background:
            self._pacer.charge_background_planning(now, self._rule_cost_s * background)
        self._running += 1
        self._ended.clear()
        self._carry_out(commands, self._end)

    def _end(self, error: TcamlabError | None) -> None:
        self._running -= 1
        self._ended.set()
        if not self.first.done():
            self.first.set_result(error)
        if error:
            self._report(error)
            self.want_later()

    def _cancel_retry(self) -> None:
        if self._retry is not None:
            self._retry.cancel()
            self._retry = None
