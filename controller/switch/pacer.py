"""Pacing the writes to every switch by the time that the controller itself takes."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from tcamlab.core.clock.delay import DelayLine


@dataclass(slots=True)
class _Core:
    """One modelled processor core: when it is next free, and the packet-outs that wait for it."""

    free_at: float = 0
    packet_outs: DelayLine = field(default_factory=DelayLine)


class WritePacer:
    """Holds Writes back for the controller's stated costs of planning and writing.

    Each modelled core makes one plan's Writes in turn, each at a stated cost, and then its
    packet-outs. All switches share one pacer.
    """

    def __init__(self, write_cost_s: float = 0, cores: int = 1) -> None:
        self.write_cost_s = write_cost_s
        self.planning_until = 0.0
        """No urgent Write is sent before this time."""
        self.background_until = 0.0
        """No background Write is sent before this time."""
        self.strained_until = 0.0
        """Until this time, the controller's own processor is the bottleneck."""
        self._time = asyncio.get_running_loop().time
        self._cores = [_Core() for _ in range(cores)]
        self._core = self._cores[0]

    @property
    def is_writing(self) -> bool:
        """True if the current core has Writes or packet-outs that a new packet-out must follow."""
        core = self._core
        return bool(self.write_cost_s and (core.packet_outs or core.free_at > self._time()))

    def charge_planning(self, now: float, seconds: float) -> None:
        """Hold urgent Writes for `seconds` of planning, after any that is already under way."""
        self.planning_until = max(self.planning_until, now) + seconds

    def charge_background_planning(self, now: float, seconds: float) -> None:
        """Hold background Writes for `seconds` of planning, after all other planning."""
        self.background_until = max(self.planning_until, self.background_until, now) + seconds

    def mark_strained(self, until: float) -> None:
        """Note that the controller is short of CPU, so that writers send fewer, larger Writes."""
        self.strained_until = until

    def begin_plan(self) -> None:
        """Give the next plan to the core that is free soonest."""
        if len(self._cores) > 1:
            self._core = min(self._cores, key=lambda core: core.free_at)

    def take_turn(self) -> float:
        """Charge one Write to the current core, and return the time at which it can leave."""
        self._core.free_at = max(self._time(), self._core.free_at) + self.write_cost_s
        return self._core.free_at

    def join(self, turn_at: float) -> None:
        """Keep the current core busy until `turn_at`, as its plan shares another plan's Write."""
        self._core.free_at = max(self._core.free_at, turn_at)

    def after_writes(self, send: Callable[..., None], *args: Any) -> None:
        """Call `send(*args)` once the current core has made its Writes."""
        self._core.packet_outs.call_at(self._core.free_at, send, *args)
