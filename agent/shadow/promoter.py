"""Filling the TCAM in the background: the busiest rules first, in the cheapest order.

Each round measures traffic, chooses a batch of rules by packets for each entry they would take,
frees room from the coldest, and installs. The lock is taken for one TCAM operation at a time, and
each is checked afresh, so a client's write waits for one at most and may change anything meanwhile.
"""

import asyncio
from collections.abc import Mapping
from itertools import islice

from tcamlab.agent.hardware.tables import Tables
from tcamlab.agent.shadow.tcam_layer import LogicalRule, TcamLayer
from tcamlab.core.errors import RpcError
from tcamlab.core.model.cost import cheapest_order
from tcamlab.core.rules import DIVERT, Rule, RuleKey

_START_S = 0.01
"""The pause before a round. It lets a burst of writes end, so that all can be put in order."""
_REST_S = 0.5
_ROUND_S = 2.0
_BATCH = 256
_MIN_WARM_SCORE = 0.05
# A rule displaces others only if it is clearly busier, or equals would swap for ever.
_MARGIN, _MARGIN_PACKETS = 1.25, 2


class Promoter:
    """The background task that moves busy rules into the TCAM, and evicts cold ones."""

    def __init__(
        self, hardware: TcamLayer, held: Mapping[RuleKey, LogicalRule], tables: Tables
    ) -> None:
        self.cold: dict[LogicalRule, None] = {}
        """Rules that may be only in software, oldest first."""
        self.warm: dict[LogicalRule, None] = {}
        """Rules that have lately had packets in software."""
        self.wanted = asyncio.Event()
        """The event that is set to ask for another round."""
        self._hardware = hardware
        self._placement = hardware.placement
        self._held = held
        self._is_rising_cheap = cheapest_order(hardware.tcam.model.profile) > 0
        self._tables = tables
        self._time = asyncio.get_running_loop().time

    async def run(self) -> None:
        """Run a round whenever `wanted` is set, until cancelled."""
        while True:
            await self.wanted.wait()
            await asyncio.sleep(_START_S)
            self.wanted.clear()
            try:
                moved = await self._round()
            except RpcError:  # the reconciler has reported it
                moved = False
                self.wanted.set()
            if moved:
                self.wanted.set()
            else:
                await asyncio.sleep(_REST_S)

    async def evict(self, rules: list[Rule], *, free: bool = False) -> None:
        """Take entries out of the TCAM, with all that rely on them. The caller holds the lock."""
        for rule in self._placement.with_dependents(rules):
            await self._hardware.remove(rule, free=free)
            if held := self._held.get(rule.key):
                self.cold[held] = None
        self.wanted.set()

    def coldest(self, spared: Mapping[RuleKey, object]) -> list[Rule]:
        """Return the entries that nothing relies on, except the `spared`, least busy first."""
        placement = self._placement
        entries = [*placement.covers.values(), *placement.real.values()]
        loose = [r for r in entries if r.key not in spared and not placement.relying_on(r.key)]
        return sorted(loose, key=lambda rule: self._worth(rule) / (1 + self._covers_of(rule)))

    def _worth(self, rule: Rule) -> float:
        held = self._held.get(rule.key)
        return held.score if held and rule.key in self._placement.real else 0

    def _covers_of(self, rule: Rule) -> int:
        return sum(
            key in self._placement.covers for key in self._placement.guards.get(rule.key, ())
        )

    def _is_waiting(self, held: LogicalRule) -> bool:
        """True if the rule still exists and has yet to be placed in the TCAM."""
        key, placement = held.rule.key, self._placement
        is_placed = key in placement.real or (key in placement.covers and self._is_miss(held.rule))
        return self._held.get(key) is held and not is_placed

    def _is_miss(self, rule: Rule) -> bool:
        """True if the rule does what a miss does, so that it can be a cover, needing no guards."""
        cover = self._hardware.cover
        return cover not in (None, DIVERT) and rule.action in (
            cover,
            self._tables.default(rule.table).action,
        )

    async def _round(self) -> bool:
        """Measure, choose, evict and install once. True if anything moved."""
        hardware, placement = self._hardware, self._placement
        await hardware.measure(list(self.warm))
        self.warm = {
            held: None
            for held in self.warm
            if self._is_waiting(held)
            and (held.score > _MIN_WARM_SCORE or held.entry.packets > held.counted.packets)
        }
        candidates = sorted(self.warm, key=lambda held: -held.score)[: 2 * _BATCH]
        all_fit = len(self._held) <= hardware.capacity
        if all_fit:
            self.cold = {held: None for held in self.cold if self._is_waiting(held)}
            candidates += islice((h for h in self.cold if h not in self.warm), 4 * _BATCH)
        elif candidates and hardware.room < _BATCH:
            await hardware.measure([self._held[key] for key in placement.real if key in self._held])
        victims, steps = await self._choose(candidates, all_fit)

        moved, deadline = False, self._time() + _ROUND_S
        # A cover whose rule has gone would keep the packets of the rules below it in software.
        for rule in [rule for key, rule in placement.covers.items() if key not in self._held]:
            moved |= await self._clear_cover(rule)
        victims.reverse()
        for rule, as_real in self._ordered(steps):
            while rule.key not in placement and hardware.room < 1 and victims:
                async with hardware.lock:
                    victim = victims.pop()
                    if victim.key in placement and not placement.relying_on(victim.key):
                        await self.evict([victim])
            moved |= await self._install(rule, as_real)
            if self._time() > deadline and as_real and not victims:
                break
        return moved

    async def _choose(
        self, candidates: list[LogicalRule], all_fit: bool
    ) -> tuple[list[Rule], dict[RuleKey, tuple[Rule, bool]]]:
        """Return the entries to evict, and those to install: real (True) or as covers (False)."""
        placement, can_cover = self._placement, self._hardware.cover is not None
        options = []
        for held in candidates:
            await asyncio.sleep(0)  # in a large table, each search takes a while
            if (
                self._is_waiting(held)
                and (needs := self._needs(held.rule, all_fit or not can_cover)) is not None
            ):
                missing = sum(need.key not in placement for need in needs)
                options.append((held.score / (1 + missing), held, needs))
        options.sort(key=lambda option: -option[0])

        steps: dict[RuleKey, tuple[Rule, bool]] = {}
        spared = {n.key: None for _, held, needs in options[:_BATCH] for n in (held.rule, *needs)}
        room, victims = self._hardware.room, list[Rule]()
        spare = [] if all_fit else self.coldest(spared)[::-1]
        for _, held, needs in options:
            new = [r for r in (*needs, held.rule) if r.key not in placement and r.key not in steps]
            short = max(0, len(new) - room)
            taken = spare[-int(short) :] if short else []
            lost = sum(self._worth(rule) for rule in taken)
            if len(taken) < short or (lost and held.score < _MARGIN * lost + _MARGIN_PACKETS):
                continue
            del spare[len(spare) - len(taken) :]
            victims += reversed(taken)
            room += len(taken) - len(new)
            for need in new:
                steps[need.key] = need, all_fit or not can_cover
            steps[held.rule.key] = held.rule, True
            # Evictions are slow, and what was busiest when a long round began may no longer be.
            if len(victims) >= _BATCH // 16 or len(steps) >= (4 if all_fit else 1) * _BATCH:
                break
        return victims, steps

    def _needs(self, rule: Rule, whole_chain: bool) -> list[Rule] | None:
        """Return the rules that must be in the TCAM before this one, or None if too many.

        With `whole_chain`, for when no covers are used, that includes all that those rules need.
        """
        found: dict[RuleKey, Rule] = {}
        frontier = [rule]
        while frontier:
            rule = frontier.pop()
            needs = [] if self._is_miss(rule) else self._placement.needs(rule)
            if needs is None or len(found) > 4 * _BATCH:
                return None
            new = [need for need in needs if need.key not in found]
            found.update((need.key, need) for need in new)
            if whole_chain:
                frontier += [need for need in new if need.key not in self._placement]
        return list(found.values())

    def _ordered(self, steps: Mapping[RuleKey, tuple[Rule, bool]]) -> list[tuple[Rule, bool]]:
        """Sort the installs into the priority order that displaces least.

        Falling priority puts guards first, and displaces least on Broadcom. On Intel rising
        priority does, and a rule that comes before its guard there waits for the next round.
        """
        return sorted(
            steps.values(), key=lambda step: step[0].rank, reverse=not self._is_rising_cheap
        )

    async def _install(self, rule: Rule, as_real: bool) -> bool:
        """Install a rule as a real entry or as a cover, if that is still possible. True if so."""
        hardware, placement = self._hardware, self._placement
        async with hardware.lock:
            held = self._held.get(rule.key)
            if held is None or rule.key in placement.real:
                return False
            if rule.key not in placement and hardware.room < 1:
                return False
            # A guard that is guarded itself may as well do its own forwarding.
            is_miss = self._is_miss(held.rule)
            if not is_miss and (guards := placement.guarded_by(held.rule)) is not None:
                await hardware.put_real(held.rule, guards)
            elif (is_miss or not as_real) and rule.key not in placement:
                await hardware.put_cover(rule)
            else:
                return False
        return True

    async def _clear_cover(self, cover: Rule) -> bool:
        """Do one TCAM operation toward removing a deleted rule's cover. False if none is due."""
        placement = self._placement
        async with self._hardware.lock:
            if cover.key not in placement.covers or cover.key in self._held:
                return False
            exposed = self.reguard(cover.key)
            await self.evict(placement.with_dependents(exposed)[:1] or [cover])
        return True

    def reguard(self, going: RuleKey) -> list[Rule]:
        """Find other guards for the entries that rely on a deleted rule; return those with none."""
        exposed = []
        for rule in self._placement.relying_on(going):
            if (guards := self._placement.guarded_by(rule, without=going)) is None:
                exposed.append(rule)
            else:
                self._placement.place(rule, guards)
        return exposed
