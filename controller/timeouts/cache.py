"""Applying a timeout policy to the cached rules of one switch."""

import asyncio
import logging
from collections.abc import Callable, Hashable
from random import Random

from tcamlab.controller.switch.writer import Done, Writer
from tcamlab.controller.timeouts.policy import Removal, TimeoutPolicy
from tcamlab.controller.view import EditableView
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.client import Reading
from tcamlab.core.rules import Match, Rule, expiry

log = logging.getLogger(__name__)

PolicyFactory = Callable[[int | None, Random], TimeoutPolicy]

_FALLBACK_S = 5.0
_LONGEST_S = 1e6


class RuleCache:
    """A policy's flows are the rules' matches, so a rule that supersedes another is no new flow."""

    def __init__(
        self,
        switch: str,
        model: EditableView,
        writer: Writer,
        new_policy: PolicyFactory,
        rng: Random,
    ) -> None:
        self.evictions = self.refused = 0
        self._switch = switch
        self._model = model
        self._writer = writer
        self._policy = new_policy(model.profiles[switch].tcam.entries, rng)
        self._loop = asyncio.get_running_loop()
        self._since: dict[Hashable, float] = {}
        self._failed = False
        writer.on_gone = self.forget

    def install(self, rule: Rule, done: Done) -> None:
        table, policy = self._model.tables[self._switch], self._policy
        present = table.with_match(rule.match)
        same = next((each for each in present if each.priority == rule.priority), None)
        if same is not None and same.action == rule.action:
            self._writer.when_landed(same, done)
            return
        if same is None and policy.capacity is not None and len(table) >= policy.capacity:
            self._evict()
            if len(table) >= policy.capacity:
                self.refused += 1
                done(RpcError(Code.RESOURCE_EXHAUSTED, f"the TCAM of {self._switch} is full"))
                return
        # A rule must outlive those that it hides, or their stale actions would come back.
        hidden = max((each.idle_timeout_ns for each in present), default=0)
        timeout = max(hidden, rule.idle_timeout_ns) / 1e9
        if not present:
            timeout = max(timeout, self._ask_timeout(rule.match))
        self._writer.install(expiry.expiring(rule, timeout or _FALLBACK_S), done)
        self._evict()  # behind the insert, so that the new flow does not wait for it
        if table.find(rule) is not None:
            self._track(rule.match)

    def expired(self, rule: Rule, notice: Reading, lifetime: float | None) -> None:
        if not self._model.tables[self._switch].with_match(rule.match):
            idle = notice.idle_s or rule.idle_timeout_ns / 1e9
            self._removed(rule.match, lifetime, idle, notice.counts.packets, evicted=False)

    def forget(self, rule: Rule) -> None:
        """A rule is going for reasons that are not the policy's."""
        others = self._model.tables[self._switch].with_match(rule.match)
        if all(other.priority == rule.priority for other in others):
            self._policy.installed.discard(rule.match)
            self._since.pop(rule.match, None)

    def resync(self) -> None:
        for flow in self._since:
            self._policy.installed.discard(flow)
        self._since.clear()
        for rule in self._model.tables[self._switch]:
            if expiry.is_evictable(rule):
                self._track(rule.match)

    def _track(self, flow: Match) -> None:
        self._policy.installed.add(flow)
        self._since.setdefault(flow, self._loop.time())

    def _briefed(self) -> TimeoutPolicy:
        self._policy.now = self._loop.time()
        self._policy.occupancy = len(self._model.tables[self._switch])
        return self._policy

    def _ask_timeout(self, flow: Match) -> float:
        try:
            seconds = float(self._briefed().timeout(flow))
            if not seconds > 0:
                raise ValueError(f"a timeout must be above zero, not {seconds}")
        except Exception:
            self._report_failure()
            return _FALLBACK_S
        return min(seconds, _LONGEST_S)

    def _evict(self) -> None:
        while True:
            try:
                victim = self._briefed().victim()
            except Exception:
                self._report_failure()
                return
            if not isinstance(victim, Match) or victim not in self._since:
                return
            for rule in self._model.tables[self._switch].with_match(victim):
                self._writer.remove(rule, lambda error: None)
            self.evictions += 1
            self._removed(victim, None, 0, 0, evicted=True)

    def _removed(
        self, flow: Match, lifetime: float | None, idle: float, packets: int, *, evicted: bool
    ) -> None:
        since = self._since.pop(flow, None)
        if since is None:
            return
        policy = self._briefed()
        policy.installed.discard(flow)
        lifetime = policy.now - since if lifetime is None else lifetime
        try:
            policy.removed(flow, Removal(lifetime, idle, packets, evicted))
        except Exception:
            self._report_failure()

    def _report_failure(self) -> None:
        if not self._failed:
            self._failed = True
            log.exception("the timeout policy of %s failed; carrying on without", self._switch)
