"""The repair loop: asking an app what to do when the topology has changed."""

import asyncio
from collections.abc import Callable

from tcamlab.controller.commands import Command, count_rules
from tcamlab.controller.switch.pacer import WritePacer
from tcamlab.controller.switch.write_path import Done
from tcamlab.core.errors import TcamlabError

RETRY_S = 1.0


class RepairLoop:
    """Asks one app for a plan whenever the topology changes, and retries plans that fail.

    Each app has its own loop, so that none waits for another's switches.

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
        """Create the loop, which does nothing until `run`.

        `rule_cost_s` is charged for each rule that is planned, before it is written. With
        `overlaps`, a plan may start before the last has ended.
        """
        self._loop = asyncio.get_running_loop()
        self.first: asyncio.Future[TcamlabError | None] = self._loop.create_future()
        """The first plan's result: its error, or None."""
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
        """Request a new plan as soon as possible."""
        self._wanted.set()

    def want_later(self) -> None:
        """Request a new plan after `RETRY_S`, since what has failed may work by then."""
        if self._retry is None and not self._wanted.is_set():
            self._retry = self._loop.call_later(RETRY_S, self.want)

    async def run(self) -> None:
        """Make a first plan, and then one for each request, until cancelled."""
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
        """Charge the planning time of these commands to the pacer, and start carrying them out."""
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
