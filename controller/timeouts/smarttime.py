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


@dataclass(slots=True)
class _Flow:
    repeats: int = 0
    timeout: float = SHORTEST_S
    held_s: float = 0
    active_s: float = 0


class SmartTime(TimeoutPolicy):
    def __init__(self, capacity: int | None, rng: Random) -> None:
        super().__init__(capacity, rng)
        self.history: History[_Flow] = History()

    def timeout(self, flow: Hashable) -> float:
        past = self.history.get(flow)
        if past is None:
            past = _Flow()  # F1
        elif past.timeout == LONGEST_S and past.held_s > WORST_HOLD_FACTOR * past.active_s:
            past.repeats, past.timeout = 0, SHORTEST_S  # F4
        elif past.timeout < LONGEST_S:
            past.repeats += 1
            past.timeout = min(LONGEST_S, SHORTEST_S * 2**past.repeats)  # F2 and F3
        self.history.put(flow, past)
        return past.timeout

    def removed(self, flow: Hashable, removal: Removal) -> None:
        """The hold factor is averaged as all the time held over all the time active."""
        if not removal.evicted and (past := self.history.get(flow)):
            past.held_s += removal.lifetime_s
            past.active_s += removal.lifetime_s - removal.idle_s

    def victim(self) -> Hashable | None:
        return self.installed.random(self.rng) if self.is_crowded() else None  # F5


class SmartTimeFifo(SmartTime):
    def victim(self) -> Hashable | None:
        return self.installed.oldest() if self.is_crowded() else None
