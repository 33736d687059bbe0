"""Estimating how long flows pause between packets, from the little that a controller sees.

It sees a gap only if the rule timed out in it, and never sees the end of a flow's last. So this is
an actuary's life table: for each age of a silence, how many flows were watched at that age, and how
many of them resumed. A flow is watched from its rule's timeout until its next miss.
"""

import heapq
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

AGES = tuple(0.1 * 2 ** (step / 2) for step in range(-2, 24))
"""The timeouts on offer, 50 ms to 290 s. Step n of a table is the ages from AGES[n] to the next."""
STEPS = len(AGES) - 1

_HALVE_AFTER = 400
"""Past so many silences at a step, the older ones count half."""
_PRIOR_WEIGHT, _PRIOR_DECAY = 2, 0.9


def step_of(age: float) -> int:
    """Return the step of `AGES` that an age falls in, or -1 below the shortest timeout."""
    return bisect_right(AGES, age) - 1


class LifeTable:
    """For one kind of flow, the chance that a silent flow resumes at each step of age."""

    def __init__(self, prior: Sequence[float]) -> None:
        """Create a table with no observations.

        `prior` has the chance of resuming at each of the first steps. Each later step expects a
        little less than the one before has shown.
        """
        self._prior = prior
        self._watched = [0.0] * STEPS
        self._resumed = [0.0] * STEPS

    def record(self, step: int, *, resumed: bool) -> None:
        """Count one silence that reached this step, and whether the flow resumed in it."""
        if 0 <= step < STEPS:
            if self._watched[step] > _HALVE_AFTER:
                self._watched[step] /= 2
                self._resumed[step] /= 2
            self._watched[step] += 1
            self._resumed[step] += resumed

    def best_step(self, price: float) -> int:
        """Return the step of the timeout that saves most, if a TCAM second costs `price` misses."""
        best, most, saved, silent, chance = 0, 0.0, 0.0, 1.0, 0.0
        for step in range(STEPS):
            expected = self._prior[step] if step < len(self._prior) else chance * _PRIOR_DECAY
            chance = (self._resumed[step] + _PRIOR_WEIGHT * expected) / (
                self._watched[step] + _PRIOR_WEIGHT
            )
            held_s = (AGES[step + 1] - AGES[step]) * (1 - chance / 2)
            saved += silent * (chance - price * held_s)
            silent *= 1 - chance
            if saved >= most:
                best, most = step + 1, saved
        return best


@dataclass(slots=True, eq=False)
class Silence:
    """One flow's current gap between packets, and the step of age that it has reached."""

    table: LifeTable
    since: float
    step: int
    has_ended: bool = False

    def end(self) -> None:
        """Record that the flow has resumed, at its present step."""
        self.table.record(self.step, resumed=True)
        self.has_ended = True


class Silences:
    """The silences of the flows that have no rule, each recorded in its table as it ages."""

    MOST = 1 << 16

    def __init__(self) -> None:
        self._due: list[tuple[float, int, Silence]] = []
        self._order = count()

    def watch(self, silence: Silence) -> bool:
        """Start ageing a silence. Return False if it is too old, or too many are watched."""
        if is_watched := silence.step < STEPS and len(self._due) < self.MOST:
            due = silence.since + AGES[silence.step + 1]
            heapq.heappush(self._due, (due, next(self._order), silence))
        return is_watched

    def advance(self, now: float) -> None:
        """Record every step that a watched silence has outlasted by `now`."""
        while self._due and self._due[0][0] <= now:
            silence = heapq.heappop(self._due)[2]
            if not silence.has_ended:
                silence.table.record(silence.step, resumed=False)
                silence.step += 1
                self.watch(silence)
