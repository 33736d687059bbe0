"""A short notation for logs of writes, and the stopwatch that times them.

"+1 ~2 -3" inserts `nth_rule(1)`, modifies the second, and deletes the third.
"""

import asyncio

from tcamlab.core.rules import Change, Op
from tests.support import now, nth_rule

OPS = {"+": Op.INSERT, "~": Op.MODIFY, "-": Op.DELETE}
SIGNS = {op: sign for sign, op in OPS.items()}
NUMBERS = {nth_rule(number).match: number for number in range(100)}


def changes(text, **options):
    """Read changes from the notation. The options are those of `nth_rule`."""
    return [Change(OPS[word[0]], nth_rule(int(word[1:]), **options)) for word in text.split()]


def in_short(changes):
    """Write changes in the notation, with * for a rule that has no number."""
    return " ".join(f"{SIGNS[each.op]}{NUMBERS.get(each.rule.match, '*')}" for each in changes)


class Stopwatch:
    """Counts milliseconds from `start`, which its user sets."""

    start: float

    def ms(self, at=None):
        return round(1000 * ((now() if at is None else at) - self.start), 3)

    async def at(self, ms):
        await asyncio.sleep(self.start + ms / 1000 - now())
