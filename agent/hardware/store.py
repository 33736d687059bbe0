"""Where a switch keeps its rules, as the P4Runtime service sees it."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

from tcamlab.agent.hardware.journal import UpdateTiming
from tcamlab.agent.hardware.tables import Tables
from tcamlab.agent.targets.target import RuleUsage
from tcamlab.core.errors import RpcError
from tcamlab.core.rules import Change, Counts, Rule

Step: TypeAlias = Change | Callable[[], Awaitable[None]] | RpcError
"""One update of a Write: a change, other work to do in its turn, or the reason it is refused."""

Results: TypeAlias = list[RpcError | None]
Notes: TypeAlias = list[UpdateTiming | None]
"""The timings of a Write, one for each step, which the store fills in."""


_FRESH_S = 0.005


class Idle(NamedTuple):
    """Rules that were found idle, with their usage and the time at which it was read."""

    found: list[tuple[Rule, RuleUsage]]
    read_at: float

    async def still(
        self, tables: Tables, usage: Callable[[Sequence[Rule]], Awaitable[list[RuleUsage]]]
    ) -> list[tuple[Rule, RuleUsage]]:
        """Return the rules that are still installed and idle, reading again if need be.

        Packets may have come during a wait or a slow read.
        """
        found, now = self.found, asyncio.get_running_loop().time()
        if now - self.read_at > _FRESH_S:
            rules = [rule for rule, _ in found]
            fresh = zip(rules, await usage(rules), strict=True)
            found = [(r, u) for r, u in fresh if u.last_hit + r.idle_timeout_ns / 1e9 <= now]
        return [each for each in found if tables.find(each[0]) is each[0]]


class Store(Protocol):
    """The interface to a switch's rules, which `WriteQueue` and `ShadowStore` implement."""

    tables: Tables
    settled: asyncio.Lock
    """The lock that a partly applied Write holds. Whoever holds it sees whole Writes only."""
    on_change: Callable[[Change], None]
    """Called once the data plane follows a change."""

    def submit(
        self, steps: Sequence[Step], arrived: float | None = None, notes: Notes | None = None
    ) -> asyncio.Future[Results]:
        """Queue a Write. It is carried out whole, even if nobody waits for the result."""

    async def drained(self) -> None:
        """Wait for every Write submitted so far."""

    async def usage(self, rules: Sequence[Rule]) -> list[RuleUsage]:
        """Return each rule's counts and last hit.

        A rule that has gone meanwhile reads as unused, and hit just now.
        """

    async def set_counts(self, rule: Rule, counts: Counts) -> None:
        """Set a rule's direct counter."""

    async def expire(self, idle: Idle) -> list[tuple[Rule, RuleUsage]]:
        """Remove the rules that are still idle, out of turn and at no cost, and return them."""

    def adopt(self, rules: Sequence[Rule]) -> None:
        """Record rules that the target already holds, without writing them."""

    def poll(self, entries: int) -> tuple[float, float]:
        """Charge for a client's read of `entries` counters, and return its start and end times."""

    def stats(self) -> Mapping[str, Any]: ...

    async def close(self) -> None: ...
