"""Our own policy, which steers timeouts by the TCAM's occupancy and by each flow's past gaps.

Keeping a rule through a gap saves one miss, and costs an entry for that long. So the gaps worth
bridging are the shortest ones, up to some *horizon*, and the horizon should be as long as the TCAM
has room for. A feedback loop holds it there. A miss reveals a gap, as the time since the last
packet that the flow's removal notice reported.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from random import Random

from tcamlab.controller.timeouts.policy import History, Removal, TimeoutPolicy

SHORTEST_S, LONGEST_S = 0.05, 300.0

_TARGETS = 0.85, 1.0  # of occupancy
_BOLDER_PER_S, _SHYER = 0.003, 5  # the target creeps up, and an eviction takes entries off it
_PROPORTIONAL, _INTEGRAL_PER_S = 4.0, 0.6  # on the logarithm of the horizon
_MEMORY = 0.7  # the weight of a flow's earlier gaps against its latest
_MARGIN = 3.5  # a timeout, over the flow's usual gap
_NEAR, _FAR = (0.65, 1.25), 0.15  # timeouts as shares of the horizon, by whether gaps are inside it
_NEWCOMERS = 0.5  # the most of the TCAM that the rules of new flows may sit idle in
_RATE_WINDOW_S = 1.5
_LEARNING = 0.04
_CANDIDATES = 8


@dataclass(slots=True)
class _Flow:
    last_packet: float
    gap: float | None = None
    """A geometric mean. None until the flow has missed twice."""
    went_on: bool = False
    """Whether packets kept coming after its first few."""


class Steered(TimeoutPolicy):
    def __init__(self, capacity: int | None, rng: Random) -> None:
        super().__init__(capacity, rng)
        self.history: History[_Flow] = History()
        self._level = 0.0
        self._target = _TARGETS[0]
        self._horizon = 1.0
        self._steered_at: float | None = None
        self._going_on = 0.5  # the share of new flows that do
        self._arrivals = self._window_s = 0.0

    def timeout(self, flow: Hashable) -> float:
        if self.capacity is None:
            return LONGEST_S
        horizon, past = self._steer(self.capacity), self.history.get(flow)
        if past is None:
            self.history.put(flow, _Flow(self.now))
            self._arrivals += 1
            affordable = _NEWCOMERS * self.capacity * max(0.5, self._window_s) / self._arrivals
            seconds = min(horizon * min(_NEAR[1], self._going_on + 0.05), affordable)
        else:
            gap = max(self.now - past.last_packet, 1e-3)
            if past.gap is not None:
                gap = past.gap**_MEMORY * gap ** (1 - _MEMORY)
            elif gap < horizon and not past.went_on:
                self._going_on += _LEARNING
            self.history.put(flow, _Flow(self.now, gap))
            seconds = min(max(_MARGIN * gap, _NEAR[0] * horizon), _NEAR[1] * horizon)
            if gap >= horizon:
                seconds = _FAR * horizon
        return min(max(seconds, SHORTEST_S), LONGEST_S)

    def removed(self, flow: Hashable, removal: Removal) -> None:
        if removal.evicted and self.capacity:
            self._target = max(_TARGETS[0], self._target - _SHYER / self.capacity)
        if past := self.history.get(flow):
            past.last_packet = self.now - removal.idle_s
            if past.gap is None and not removal.evicted:
                past.went_on = removal.lifetime_s > 1.2 * removal.idle_s
                self._going_on += _LEARNING * (past.went_on - self._going_on)

    def victim(self) -> Hashable | None:
        """Only to keep an entry free for the next flow: of a few, the one with the longest gaps."""
        if self.capacity is None or self.occupancy < self.capacity:
            return None
        return max((self.installed.random(self.rng) for _ in range(_CANDIDATES)), key=self._gap)

    def _gap(self, flow: Hashable) -> float:
        past = self.history.get(flow)
        return self._horizon if past is None or past.gap is None else past.gap

    def _steer(self, capacity: int) -> float:
        elapsed = 0 if self._steered_at is None else self.now - self._steered_at
        self._steered_at, kept = self.now, math.exp(-elapsed / _RATE_WINDOW_S)
        self._arrivals *= kept
        self._window_s = self._window_s * kept + _RATE_WINDOW_S * (1 - kept)
        self._target = min(_TARGETS[1], self._target + _BOLDER_PER_S * elapsed)
        spare = self._target - self.occupancy / capacity
        level = self._level + _INTEGRAL_PER_S * min(elapsed, 1) * spare
        self._level = min(max(level, math.log(0.1)), math.log(120))
        self._horizon = math.exp(self._level + _PROPORTIONAL * spare)
        return self._horizon
