"""SmartTime's adaptive policy (section 5.1).

It follows the prose, features F1 to F5. As printed, the paper's figure 6 undoes its own reset and
never applies the cap. After a reset, the repeat count starts again.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from random import Random

from tcamlab.controller.timeouts.policy import History, Removal, TimeoutPolicy

SHORTEST_S = 0.1
LONGEST_S = 10.0
WORST_HOLD_FACTOR = 3
"""The hold factor above which a flow mostly idles: its time in the TCAM over its time active."""


@dataclass(slots=True)
class _Flow:
    """What the policy remembers of one flow."""

    repeats: int = 0
    timeout: float = SHORTEST_S
    held_s: float = 0
    active_s: float = 0

    @property
    def mostly_idles(self) -> bool:
        return self.held_s > WORST_HOLD_FACTOR * self.active_s


class SmartTime(TimeoutPolicy):
    """Doubles a flow's timeout at each miss, up to a cap, and evicts at random when crowded.

    A flow at the cap that mostly idles starts again from the shortest timeout.
    """

    def __init__(self, capacity: int | None, rng: Random) -> None:
        super().__init__(capacity, rng)
        self.history: History[_Flow] = History()

    def timeout(self, flow: Hashable) -> float:
        past = self.history.get(flow)
        if past is None:
            past = _Flow()  # F1: a new flow gets the shortest timeout
        elif past.timeout == LONGEST_S and past.mostly_idles:
            past.repeats, past.timeout = 0, SHORTEST_S  # F4: reset
        elif past.timeout < LONGEST_S:
            past.repeats += 1
            past.timeout = min(LONGEST_S, SHORTEST_S * 2**past.repeats)  # F2, F3: double, cap
        self.history.put(flow, past)
        return past.timeout

    def removed(self, flow: Hashable, removal: Removal) -> None:
        """Add an expired rule's time held and time active to its flow's totals.

        The hold factor is averaged as all the time held over all the time active.
        """
        if not removal.evicted and (past := self.history.get(flow)):
            past.held_s += removal.lifetime_s
            past.active_s += removal.lifetime_s - removal.idle_s

    def victim(self) -> Hashable | None:
        return self.installed.random(self.rng) if self.is_crowded() else None  # F5: evict


class SmartTimeFifo(SmartTime):
    """SmartTime, but evicting the oldest rule of a flow with a bad hold factor.

    This is the paper's Adaptive-F (section 6.1). A flow that has no hold factor yet is no more
    frequent than those, and may go too.
    """

    def __init__(self, capacity: int | None, rng: Random) -> None:
        super().__init__(capacity, rng)
        self._evictable: History[None] = History()

    def timeout(self, flow: Hashable) -> float:
        seconds, past = super().timeout(flow), self.history[flow]
        if past.mostly_idles or not past.held_s:
            self._evictable.put(flow, None)
        return seconds

    def removed(self, flow: Hashable, removal: Removal) -> None:
        super().removed(flow, removal)
        self._evictable.pop(flow, None)

    def victim(self) -> Hashable | None:
        if not self.is_crowded():
            return None
        return next((flow for flow in self._evictable if flow in self.installed), None)
