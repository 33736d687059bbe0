"""Where a switch keeps its rules, as the P4Runtime service sees it."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from tcamlab.agent.hardware.tables import Tables
from tcamlab.agent.targets.target import Usage
from tcamlab.core.errors import RpcError
from tcamlab.core.rules import Change, Counts, Rule

Step: TypeAlias = Change | Callable[[], Awaitable[None]] | RpcError
"""One update of a Write: a change, other work to do in its turn, or the reason it is refused."""

Results: TypeAlias = list[RpcError | None]


class Store(Protocol):
    tables: Tables
    settled: asyncio.Lock
    """Held by a Write while it is partly applied. Whoever holds it sees whole Writes only."""
    on_change: Callable[[Change], None]
    """Called once the data plane follows a change."""

    def submit(self, steps: Sequence[Step]) -> asyncio.Future[Results]:
        """Queue a Write. It is carried out whole, even if nobody waits for the result."""

    async def drained(self) -> None:
        """Wait for every Write submitted so far."""

    async def usage(self, rules: Sequence[Rule]) -> list[Usage]:
        """A rule that has gone meanwhile reads as unused, and hit just now."""

    async def set_counts(self, rule: Rule, counts: Counts) -> None: ...

    async def expire(self, rules: Sequence[Rule]) -> Sequence[Rule]:
        """Remove rules out of turn and at no cost. Returns those that were still there."""

    def adopt(self, rules: Sequence[Rule]) -> None:
        """Take note of rules that the target already holds."""

    def poll(self, entries: int) -> float:
        """Charge a client's read of that many counters. Returns when the answer is ready."""

    def stats(self) -> Mapping[str, Any]: ...

    async def close(self) -> None: ...
