"""Consulting a timeout policy about one switch's cached rules, and surviving its failures."""

import asyncio
from collections.abc import Callable, Iterable
from random import Random

from tcamlab.controller.timeouts.policy import Removal, TimeoutPolicy
from tcamlab.core.rules import Match

PolicyFactory = Callable[[int | None, Random], TimeoutPolicy]
"""Creates a policy from the TCAM's capacity, or None for no limit, and a random generator."""

_FALLBACK_S = 5.0
_LONGEST_S = 1e6


class RuleCache:
    """Tracks one switch's cached rules, and asks its policy for timeouts and evictions.

    A policy's flows are the rules' matches, so a rule that supersedes another is no new flow.
    """

    def __init__(
        self, policy: TimeoutPolicy, on_failure: Callable[[str, str, BaseException], None]
    ) -> None:
        """Start with no cached rules.

        `on_failure` takes the policy's name, the method, and what it raised.
        """
        self._policy = policy
        self._on_failure = on_failure
        self._time = asyncio.get_running_loop().time
        self._since: dict[Match, float] = {}
        self._reset_at = 0.0

    def reset(self, flows: Iterable[Match]) -> None:
        """Track only these flows, whose rules were found in the switch and are of unknown age."""
        for flow in list(self._since):
            self.track(flow, False)
        for flow in flows:
            self.track(flow, True)
        self._reset_at = self._time()

    def track(self, flow: Match, is_installed: bool) -> None:
        """Note a rule that has come, or has gone for reasons that are not the policy's."""
        if is_installed:
            self._policy.installed.add(flow)
            self._since.setdefault(flow, self._time())
        else:
            self._policy.installed.discard(flow)
            self._since.pop(flow, None)

    def age(self, flow: Match) -> float | None:
        """Return a rule's age in seconds: None if it was found in the switch, or is uncached."""
        since = self._since.get(flow, self._reset_at)
        return self._time() - since if since > self._reset_at else None

    def oldest(self) -> Match | None:
        return next(iter(self._since), None)

    def timeout(self, flow: Match, occupancy: int) -> float:
        """Return the policy's idle timeout for a flow, in seconds, or a default if it fails."""
        try:
            seconds = float(self._updated_policy(occupancy).timeout(flow))
            if not seconds > 0:
                raise ValueError(f"a timeout must be above zero, not {seconds}")
        except (Exception, SystemExit) as error:
            self._failed("timeout", error)
            return _FALLBACK_S
        return min(seconds, _LONGEST_S)

    def victim(self, occupancy: int) -> Match | None:
        """Return the cached flow that the policy wants evicted, or None."""
        try:
            victim = self._updated_policy(occupancy).victim()
        except (Exception, SystemExit) as error:
            self._failed("victim", error)
            return None
        return victim if isinstance(victim, Match) and victim in self._since else None

    def evicted(self, flow: Match, occupancy: int) -> None:
        """Stop tracking a flow, and tell the policy that its rule was evicted."""
        self._report_removal(flow, Removal(self._time() - self._since[flow], 0, 0, True), occupancy)

    def expired(
        self, flow: Match, lifetime: float | None, idle: float, packets: int, occupancy: int
    ) -> None:
        """Stop tracking a flow, and tell the policy that its rule reached its idle timeout."""
        if flow in self._since:
            lifetime = self._time() - self._since[flow] if lifetime is None else lifetime
            self._report_removal(flow, Removal(lifetime, idle, packets, False), occupancy)

    def _report_removal(self, flow: Match, removal: Removal, occupancy: int) -> None:
        self.track(flow, False)
        try:
            self._updated_policy(occupancy).removed(flow, removal)
        except (Exception, SystemExit) as error:
            self._failed("removed", error)

    def _updated_policy(self, occupancy: int) -> TimeoutPolicy:
        """Return the policy, with its `now` and `occupancy` brought up to date."""
        self._policy.now, self._policy.occupancy = self._time(), occupancy
        return self._policy

    def _failed(self, method: str, error: BaseException) -> None:
        self._on_failure(type(self._policy).__name__, method, error)
