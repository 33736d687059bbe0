"""The life of a network's controller, ours or the user's: starting, stopping and restarting it."""

import asyncio
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any

from tcamlab.controller.controller import Controller
from tcamlab.testbed.network.external_controller import ExternalController
from tcamlab.testbed.network.stats import ReadStats

_BUSY_SIGNS = "writes_waiting", "writes_trailing", "punts_waiting"


class ControlPlane:
    """Runs our controller, an external one or none, and keeps its counts across restarts."""

    def __init__(
        self,
        build_ours: Callable[[], Controller] | None,
        external: ExternalController | None,
        read_stats: ReadStats,
    ) -> None:
        self.ours: Controller | None = None
        """Our controller, while it runs."""
        self.external = external
        self._build_ours = build_ours
        self._read_stats = read_stats
        self._prepared: Controller | None = None
        self._past_drops: Counter[str] = Counter()
        self._past_errors: Counter[str] = Counter()

    def prepare(self) -> None:
        """Build our controller, so that a bad option is refused before any switch starts."""
        self._prepared = self._build_ours() if self._build_ours else None

    async def start(self, greet: Callable[[], None]) -> None:
        """Start the controller, and wait until it has its switches.

        `greet` has the hosts announce themselves, once an external controller can hear them.
        """
        if self._prepared:
            self.ours, self._prepared = await self._prepared.__aenter__(), None
        if self.external:
            await self.external.start()
            await self.external.ready(greet)

    async def stop(self) -> None:
        """Stop the controller, if it is running."""
        ours, self.ours = self.ours, None
        if self.external:
            await self.external.stop()
        if ours:
            await ours.__aexit__()
            self._past_drops += _drops_of(ours)
            self._past_errors.update(ours.stats()["app_errors"])

    async def close(self) -> None:
        """Stop the controller for good."""
        if self.external:
            await self.external.close()
        await self.stop()

    async def restart(self, downtime_s: float, failed_switches: Collection[str]) -> None:
        """Replace the controller by a new one, which does not wait for failed switches."""
        await self.stop()
        await asyncio.sleep(downtime_s)
        if self.external:
            await self.external.start()
            await self.external.ready()
        if self._build_ours:
            self.ours = self._build_ours()
            await self.ours.start(absent=failed_switches)

    async def is_idle(self) -> bool:
        """True if our controller has nothing to do, or without it, if no switch has."""
        if self.ours:
            return self.ours.is_idle
        if self.external:
            self.external.check()
        stats = (await self._read_stats()).values()
        return not any(each.get(sign) for each in stats for sign in _BUSY_SIGNS)

    def drops(self) -> Counter[str]:
        """Return the packets that our controller and its predecessors have dropped, by cause."""
        return self._past_drops + (_drops_of(self.ours) if self.ours else Counter())

    def app_errors(self) -> Counter[str]:
        """Return how often each app has failed, in our controller and its predecessors."""
        return self._past_errors + Counter(self.ours.stats()["app_errors"] if self.ours else {})

    def lag_meters(self) -> list[Mapping[str, Any]]:
        return [self.ours.stats()["lag"]] if self.ours else []


def _drops_of(controller: Controller) -> Counter[str]:
    stats = controller.stats()
    overflow = sum(each["overflow"] for each in stats["switches"].values())
    return Counter(stats["drops"], controller_overflow=overflow)
