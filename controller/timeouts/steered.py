"""The `steered` timeout policy, our own: each rule gets the timeout that is worth its price.

Keeping a rule through a gap saves one miss, and takes an entry for that long. An entry has a
*price*, in misses a second: what the TCAM's scarcity makes it worth, or if that is less, the *rent*
of slowing every write on this hardware. A feedback loop finds the first, and the profile gives the
second. Flows are sorted into kinds by their past gaps, and each kind's `LifeTable` says which
timeout saves most at that price. So flows that never return soon get the shortest.
"""

import math
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass
from random import Random
from typing import NamedTuple

from tcamlab.controller.timeouts.gaps import AGES, LifeTable, Silence, Silences, step_of
from tcamlab.controller.timeouts.policy import History, Removal, TimeoutPolicy
from tcamlab.core.model.profile import Profile

_MODIFIES_PER_S = 5
"""The assumed rate of modifies that a packet waits for. It weighs slower repairs against misses."""
_LEAST_MISS_MS = 1
_RENT_FREE_STEP = step_of(2.5)
"""The step of `AGES` for which an entry that is free of rent is trusted to stay so."""

_TARGETS = 0.85, 1.0  # the lowest and highest target, as shares of the TCAM
_TARGET_RISE_PER_S, _TARGET_DROP_ENTRIES = (
    0.003,
    5,
)  # the target creeps up, and an eviction takes entries off it
_PROPORTIONAL, _INTEGRAL_PER_S = 5.0, 0.6  # feedback gains, on the logarithm of the price
_LOG_PRICE_RANGE = math.log(1 / 120), math.log(10)
_STEEP_SHARE = (
    0.05  # in the first and the last such share of the TCAM, the price falls or climbs steeply
)

_PRIOR_NEW, _PRIOR_EARLY, _PRIOR_USUAL = (
    0.15,
    0.12,
    0.35,
)  # a new kind's chances of resuming at a step
_EXPLORE_CHANCE = 0.03  # how often a shorter timeout is tried, when entries are scarce
_VICTIM_CANDIDATES = 8


class ModifyPenalty(NamedTuple):
    """What a TCAM entry costs by making every modify slower."""

    price: float = 0
    """What an entry adds to every modify, in misses a second."""
    free: float = 0
    """With fewer entries than this, a modify takes its least time, and one more adds nothing."""

    @classmethod
    def of(cls, profile: Profile) -> "ModifyPenalty":
        """Return the rent on this hardware: zero if a modify does not slow as the table grows."""
        modify = profile.modify
        if not modify.per_rule_ms:
            return cls()
        miss_ms = max(profile.punt.latency_ms + 1000 * profile.insert.seconds(0), _LEAST_MISS_MS)
        free = (modify.min_ms - modify.base_ms) / modify.per_rule_ms
        return cls(_MODIFIES_PER_S * modify.per_rule_ms / miss_ms, free)


@dataclass(slots=True)
class _Flow:
    """What the policy remembers of one flow."""

    table: LifeTable
    last_packet: float
    gap: float | None = None
    """The geometric mean of its gaps, the latest counting half. None until it has missed twice."""
    went_on: bool = False
    """Whether packets kept coming after the first few of its last rule."""
    silence: Silence | None = None


class Steered(TimeoutPolicy):
    """Gives each flow the timeout that saves most misses, at the present price of an entry."""

    def __init__(
        self, capacity: int | None, rng: Random, rent: ModifyPenalty | None = None
    ) -> None:
        super().__init__(capacity, rng)
        self.history: History[_Flow] = History()
        self._rent = rent or ModifyPenalty()
        self._misses: deque[float] = deque(maxlen=max(1, math.ceil(self._rent.free)))
        self._log_price = 0.0
        self._target = _TARGETS[0]
        self._price = 1.0
        self._steered_at: float | None = None
        self._silences = Silences()
        self._new_flows = LifeTable([_PRIOR_NEW])
        self._kinds: dict[tuple[int, bool], LifeTable] = {}

    def timeout(self, flow: Hashable) -> float:
        scarcity = self._scarcity(self.capacity) if self.capacity else 0
        self._price = max(self._rent.price, scarcity)
        if not self._price:
            return AGES[-1]
        self._silences.advance(self.now)
        known = (
            self._returned(past)
            if (past := self.history.get(flow))
            else _Flow(self._new_flows, self.now)
        )
        self.history.put(flow, known)
        step = known.table.best_step(self._price)
        if scarcity < self._rent.price and self._is_free_of_rent():
            step = max(step, min(_RENT_FREE_STEP, known.table.best_step(scarcity)))
        if (
            self.capacity
            and 2 * self.occupancy > self.capacity
            and self.rng.random() < _EXPLORE_CHANCE
        ):
            step = self.rng.randint(0, step)
        return AGES[step]

    def removed(self, flow: Hashable, removal: Removal) -> None:
        if removal.evicted and self.capacity:
            self._target = max(_TARGETS[0], self._target - _TARGET_DROP_ENTRIES / self.capacity)
        if not (past := self.history.get(flow)):
            return
        past.last_packet = self.now - removal.idle_s
        if removal.evicted:
            return
        active_s, timed_out = removal.lifetime_s - removal.idle_s, step_of(1.05 * removal.idle_s)
        past.went_on = active_s > AGES[0] + removal.idle_s / 5
        # The gaps that the rule did bridge go unseen. Their number and sum hint at the longest.
        gaps = max(1, removal.packets)
        longest = min(step_of(active_s / gaps * (1 + math.log(gaps))), timed_out - 1)
        past.table.record(longest, resumed=True)
        for step in range(longest, timed_out):
            past.table.record(step, resumed=False)
        silence = Silence(past.table, past.last_packet, max(0, timed_out))
        past.silence = silence if self._silences.watch(silence) else None

    def victim(self) -> Hashable | None:
        """Return a flow to evict if the TCAM is full: of a few, the one with the longest gaps.

        It evicts only to keep an entry free for the next flow.
        """
        if self.capacity is None or self.occupancy < self.capacity:
            return None
        return max(
            (self.installed.random(self.rng) for _ in range(_VICTIM_CANDIDATES)), key=self._gap
        )

    def _is_free_of_rent(self) -> bool:
        """Count a miss. True if the table is too small to slow a modify, and likely to stay so.

        It is likely to stay so while misses are too rare to make it grow.
        """
        while self._misses and self._misses[0] < self.now - AGES[_RENT_FREE_STEP]:
            self._misses.popleft()
        self._misses.append(self.now)
        return max(self.occupancy, len(self._misses)) < self._rent.free

    def _returned(self, past: _Flow) -> _Flow:
        """End the silence of a flow that has missed again, and return its new record and kind."""
        if past.silence:
            past.silence.end()
        gap = max(self.now - past.last_packet, 1e-3)
        gap = gap if past.gap is None else math.sqrt(past.gap * gap)
        kind = (step_of(gap) + 1) // 2, past.went_on
        if kind not in self._kinds:  # until it has learned, it expects such a gap again
            self._kinds[kind] = LifeTable(([_PRIOR_EARLY] * 2 * kind[0] + [_PRIOR_USUAL] * 4)[2:])
        return _Flow(self._kinds[kind], self.now, gap)

    def _gap(self, flow: Hashable) -> float:
        past = self.history.get(flow)
        return 1 / self._price if past is None or past.gap is None else past.gap

    def _scarcity(self, capacity: int) -> float:
        """Step the feedback loop, and return the price that holds the occupancy at its target."""
        elapsed = 0 if self._steered_at is None else self.now - self._steered_at
        self._steered_at = self.now
        self._target = min(_TARGETS[1], self._target + _TARGET_RISE_PER_S * elapsed)
        excess = self.occupancy / capacity - self._target
        log_price = self._log_price + _INTEGRAL_PER_S * min(elapsed, 1) * excess
        self._log_price = min(max(log_price, _LOG_PRICE_RANGE[0]), _LOG_PRICE_RANGE[1])
        used, free = (
            min(1, (n + 1) / (_STEEP_SHARE * capacity + 1))
            for n in (self.occupancy, max(0, capacity - self.occupancy))
        )
        return math.exp(self._log_price + _PROPORTIONAL * excess) * (used / free) ** 2
