"""Keeping a target's entries equal to the agent's, whatever the target does.

A call that fails may or may not have taken effect, and a target may lose an entry. So such an entry
is *in doubt*, and is written again from the agent's tables until the target takes it.
"""

import asyncio
import logging
from collections.abc import Sequence

from tcamlab.agent.hardware.tables import Tables
from tcamlab.agent.targets.target import RuleUsage, TableTarget
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.rules import Change, Counts, Op, Rule, RuleKey

log = logging.getLogger(__name__)

_RETRY_S = 0.01, 1.0
_FALLBACK_OPS = {
    (Op.INSERT, Code.ALREADY_EXISTS): Op.MODIFY,
    (Op.MODIFY, Code.NOT_FOUND): Op.INSERT,
}
_LOST = RpcError(Code.DATA_LOSS, "it has lost an entry")


class Reconciler:
    """A wrapper of a target that rewrites entries in doubt until it agrees with `tables`."""

    def __init__(self, target: TableTarget, tables: Tables) -> None:
        self.errors = 0
        self.lock = asyncio.Lock()
        """The lock held across each use of the target, so that changes reach it in our order."""
        self._target = target
        self._tables = tables
        self._doubtful: dict[RuleKey, Rule] = {}
        self._is_retrying = False
        self._tasks = Tasks()
        self._time = asyncio.get_running_loop().time

    async def close(self) -> None:
        await self._tasks.close()

    async def apply(self, changes: Sequence[Change]) -> list[RpcError | None]:
        """Send changes of distinct entries to the target, and put those that fail in doubt.

        The caller holds the lock, and calls `reconcile` afterwards.
        """
        results = await self._attempt(changes, is_expected=False)
        for change, error in zip(changes, results, strict=True):
            if error:
                self.doubt(change.rule)
        return results

    async def usage(self, rules: Sequence[Rule]) -> list[RuleUsage]:
        """Read each rule's counts and last hit from the target. The caller holds the lock.

        A rule that has been deleted, or that the target has lost, reads as hit just now.
        """
        present = [rule for rule in rules if self._tables.find(rule) is not None]
        try:
            usages = await self._target.usage(present) if present else []
        except RpcError as error:
            self.report(error)
            raise
        found = {}
        for rule, usage in zip(present, usages, strict=True):
            if usage is None:
                self.lost(rule)
            found[rule.key] = usage
        return [found.get(rule.key) or RuleUsage(Counts(), self._time()) for rule in rules]

    def lost(self, rule: Rule) -> None:
        """Report that the target has lost an entry, and write it again in the background."""
        self.report(_LOST)
        self.doubt(rule)
        self._retry_soon()

    def doubt(self, rule: Rule) -> None:
        """Mark an entry to be written again by the next `reconcile`."""
        self._doubtful[rule.key] = rule

    def report(self, error: RpcError) -> None:
        """Count an error of the target. Only the 1st, 2nd, 4th, 8th and so on are logged."""
        self.errors += 1
        if self.errors.bit_count() == 1:
            log.warning("the target failed (error %d): %s", self.errors, error.message)

    async def reconcile(self) -> None:
        """Write every entry that is in doubt again. The caller holds the lock."""
        if not self._doubtful:
            return
        rules, self._doubtful = list(self._doubtful.values()), {}
        changes = [
            Change(Op.MODIFY, ours)
            if (ours := self._tables.find(rule))
            else Change(Op.DELETE, rule)
            for rule in rules
        ]
        for rule, error in zip(rules, await self._attempt(changes, is_expected=True), strict=True):
            if error:
                self.doubt(rule)
                self._retry_soon()

    def _retry_soon(self) -> None:
        if not self._is_retrying:
            self._is_retrying = True
            self._tasks.spawn(self._retry())

    async def _retry(self) -> None:
        pause_s = 0.0
        while self._doubtful:
            await asyncio.sleep(pause_s)
            async with self.lock:
                await self.reconcile()
            pause_s = min(max(2 * pause_s, _RETRY_S[0]), _RETRY_S[1])
        self._is_retrying = False

    async def _attempt(
        self, changes: Sequence[Change], *, is_expected: bool
    ) -> list[RpcError | None]:
        """Send changes, adapting to an entry that the target unexpectedly has or lacks."""
        results = await self._send(changes)
        if not any(results):
            return results
        for place, (change, error) in enumerate(zip(changes, results, strict=True)):
            if error is None:
                continue
            if (change.op, error.code) == (Op.DELETE, Code.NOT_FOUND):
                results[place] = None
            elif op := _FALLBACK_OPS.get((change.op, error.code)):
                [results[place]] = await self._send([change._replace(op=op)])
            if results[place] or not is_expected:
                self.report(results[place] or error)
        return results

    async def _send(self, changes: Sequence[Change]) -> list[RpcError | None]:
        try:
            return list(await self._target.apply(changes))
        except RpcError as error:
            return [error] * len(changes)
