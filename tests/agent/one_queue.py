"""The engine as a target that logs its calls, and a write queue before it."""

import asyncio
from contextlib import asynccontextmanager
from random import Random

from tcamlab.agent.hardware.bus import Bus
from tcamlab.agent.hardware.tables import Tables
from tcamlab.agent.hardware.write_queue import WriteQueue
from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.core import program
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.model.profile import Profile
from tcamlab.core.ports import CPU_PORT
from tests.support import now
from tests.write_log import NUMBERS, Stopwatch, in_short

OK = Code.OK
FAULT = RpcError(Code.UNAVAILABLE, "the target has a fault")
COSTS = {"insert": {"min_ms": 2}, "modify": {"min_ms": 3}, "delete": {"min_ms": 5}}


class Scripted(Random):
    """Draws these numbers between 0 and 1, and then the last for ever."""

    def __init__(self, *draws):
        super().__init__()
        self.draws = list(draws)

    def random(self):
        return self.draws.pop(0) if len(self.draws) > 1 else self.draws[0]


class LoggedTarget(EmbeddedTarget, Stopwatch):
    """`calls` has the milliseconds since its start, and the changes, of each call.

    A call takes `delay_s`, and the next `outages` calls fail whole.
    """

    def __init__(self, pipeline=None):
        super().__init__(lambda port, frame: None, CPU_PORT, Random(1))
        self.load_now(pipeline or program.pipeline())
        self.calls, self.start, self.delay_s, self.outages = [], now(), 0, 0

    def ports(self):
        """Return the port by which each numbered rule forwards."""
        entries = self.loaded.tables[program.TABLE].entries
        return {NUMBERS[match]: entry.args[0] for (match, _), entry in entries.items()}

    async def apply(self, changes):
        self.calls.append((self.ms(), in_short(changes)))
        if self.delay_s:
            await asyncio.sleep(self.delay_s)
        if self.outages:
            self.outages -= 1
            raise FAULT
        return await super().apply(changes)


@asynccontextmanager
async def one_queue(pipeline=None, in_tcam=(program.TABLE,), rng=None, shared_bus=None, **profile):
    """Give a queue and its target. The keywords are sections of the profile."""
    await asyncio.sleep(7)  # or a time could be mistaken for a duration
    profile, pipeline = Profile(name="mine", **profile), pipeline or program.pipeline()
    target, bus = LoggedTarget(pipeline), shared_bus or Bus(profile.bus, Random(1))
    queue = WriteQueue(Tables(pipeline), in_tcam, target, profile, bus, rng or Random(1))
    try:
        yield queue, target
    finally:
        await queue.close()


async def codes(write):
    return [error.code if error else OK for error in await write]
