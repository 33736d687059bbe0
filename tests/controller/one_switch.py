"""One write path and its switch, with no controller around them, and a log of the Writes."""

import asyncio
import math
from contextlib import asynccontextmanager
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from tcamlab.controller import TimeoutPolicy
from tcamlab.controller.switch.order import as_they_come
from tcamlab.controller.switch.pacer import WritePacer
from tcamlab.controller.switch.write_path import WritePath, WritePathParts
from tcamlab.controller.timeouts.cache import RuleCache
from tcamlab.controller.view.network import EditableView
from tcamlab.controller.view.owners import ROUTING, split_owner
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import Code
from tcamlab.core.model.profile import load_profile
from tcamlab.core.p4runtime import codec
from tcamlab.core.rules import Change, Op
from tests.support import bench, now, profile_file, until
from tests.write_log import NUMBERS, Stopwatch, in_short

OK = Code.OK


class Policy(TimeoutPolicy):
    """Gives one timeout, and evicts the oldest rules while there are more than `most`."""

    def __init__(self):
        super().__init__(None, Random(1))
        self.seconds, self.most, self.removals = 60, math.inf, []

    def timeout(self, flow):
        return self.seconds

    def victim(self):
        return self.installed.oldest() if self.occupancy > self.most else None

    def removed(self, flow, removal):
        self.removals.append((NUMBERS[flow], removal))


class OneSwitch(Stopwatch):
    """Times are in milliseconds since `start`. The running apps are A, B and routing.

    `writes` has the time and the updates of each Write, in the notation of tests/write_log.py.
    A Write fails whole with the next error of `outages`.
    """

    def __init__(self, switch, profile, tasks, pacer=None, order=as_they_come, data_plane_lag_s=0):
        self.client, self.send = switch.client, switch.send
        self.target = switch.network.targets["s1"]
        self.writes, self.outages, self.expired, self.evicted, self.reports = [], [], [], [], []
        self.policy, self.pacer, self.start = Policy(), pacer or WritePacer(), now()
        self.view = EditableView({"s1": profile}, discovering=False)
        parts = WritePathParts(
            cache=RuleCache(self.policy, lambda *failure: self.reports.append(failure)),
            order=order,
            pacer=self.pacer,
            data_plane_lag_s=data_plane_lag_s,
            adopt=lambda rule: ROUTING if rule.priority == 1000 else "",
            owners=frozenset({"A", "B", ROUTING}),
            on_expired=self.expired.append,
            on_evicted=self.evicted.append,
            on_error=self.reports.append,
        )
        self.path = WritePath("s1", self.client, self.view, parts, tasks)
        self.client.on_idle = self.path.on_idle
        self.write_unseen, self.client.device.write = self.client.device.write, self._write

    @property
    def table(self):
        return self.view.tables["s1"]

    def install(self, rule, owner="A", **options):
        """Return a future of when it ends, and with what code."""
        return self._outcome(self.path.install, rule, owner, options)

    def remove(self, rule, owner="A", **options):
        return self._outcome(self.path.remove, rule, owner, options)

    async def fill(self, *rules, owner="A", **options):
        """Install rules, and then start the log and the clock afresh."""
        outcomes = await asyncio.gather(*(self.install(rule, owner, **options) for rule in rules))
        assert all(code is OK for _, code in outcomes)
        self.writes, self.start = [], now()

    async def behind_its_back(self, changes):
        await self.write_unseen(self.client.write_request(changes))
        self.start = now()

    async def agreed(self):
        """Wait for every write, and return the rules, on which the switch and the view agree."""
        await until(lambda: self.path.is_idle)
        held = {split_owner(entry.rule).rule for entry in await self.client.read()}
        assert (set(self.table), self.table.unsettled) == (held, {})
        return held

    def _outcome(self, method, rule, owner, options):
        def done(error):
            outcome.set_result((self.ms(), getattr(error, "code", error) if error else OK))

        outcome = asyncio.get_running_loop().create_future()
        method(rule, owner, done, **options)
        return outcome

    async def _write(self, request):
        changes = (
            Change(
                Op(update.type), codec.decode_rule(self.client.schema, update.entity.table_entry)
            )
            for update in request.updates
        )
        self.writes.append((self.ms(), in_short(changes)))
        if self.outages:
            raise self.outages.pop(0)
        await self.write_unseen(request)


@asynccontextmanager
async def one_switch(cost_ms=10, entries=None, more="", is_open=True, **parts):
    """Any update of a rule takes `cost_ms`. `more` is further lines of the profile."""
    lines = [f"{op.name.lower()}.min_ms = {cost_ms}" for op in Op]
    lines += [f"tcam.entries = {entries}", more] if entries else [more]
    with TemporaryDirectory() as folder:
        profile, tasks = profile_file(Path(folder), "\n".join(lines)), Tasks()
        async with bench(profile) as switch:
            made = OneSwitch(switch, load_profile(profile), tasks, **parts)
            if is_open:
                made.path.open(())
            try:
                yield made
            finally:
                await tasks.close()
