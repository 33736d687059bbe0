"""What holds back the writes to every switch, since it is the controller that is busy."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from tcamlab.core.clock.delay import DelayLine


@dataclass(slots=True)
class _Core:
    free_at: float = 0
    packet_outs: DelayLine = field(default_factory=DelayLine)


class WritePacer:
    """A core makes one plan's Writes in turn, each at a stated cost, and then its packet-outs."""

    def __init__(self, write_cost_s: float = 0, cores: int = 1) -> None:
        self.write_cost_s = write_cost_s
        self.planning_until = 0.0
        """Nothing is sent before this time."""
        self.background_until = 0.0
        self.strained_until = 0.0
        """Until then, the controller's own processor is the bottleneck."""
        self._time = asyncio.get_running_loop().time
        self._cores = [_Core() for _ in range(cores)]
        self._core = self._cores[0]

    @property
    def is_writing(self) -> bool:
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
        if len(self._cores) > 1:
            self._core = min(self._cores, key=lambda core: core.free_at)

    def take_turn(self) -> float:
        """When a Write that is begun now can leave."""
        self._core.free_at = max(self._time(), self._core.free_at) + self.write_cost_s
        return self._core.free_at

    def join(self, turn_at: float) -> None:
        """This plan has a change in a Write that another has begun."""
        self._core.free_at = max(self._core.free_at, turn_at)

    def after_writes(self, send: Callable[..., None], *args: Any) -> None:
        self._core.packet_outs.call_at(self._core.free_at, send, *args)
