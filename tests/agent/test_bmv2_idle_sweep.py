"""BMv2's sweep for idle entries can crash it, so a BMv2 of our own makes none."""

import pytest

from tcamlab.agent.targets import bmv2
from tcamlab.agent.targets.bmv2_target import Bmv2Target
from tcamlab.agent.targets.upstream import UpstreamTarget
from tcamlab.core import program
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.core.rules import expiry
from tests.support import inserts, nth_rule, until

pytestmark = [pytest.mark.bmv2, pytest.mark.live]


async def notices_from(address, make_target):
    """Load our program through a target, and then give BMv2 itself a rule that soon idles."""
    device, notices = GrpcDevice(address), []
    target = make_target(device)
    await target.connect(lambda error: None)
    await target.load(program.pipeline())
    client = Client(device, 0)
    client.on_idle = notices.extend
    await client.join(take_over=True)
    await client.load_schema()
    await client.write(inserts([expiry.expiring(nth_rule(1), 0.1)]))
    return client, notices


async def test_our_bmv2_sweeps_no_table_where_a_stock_one_does():
    async with bmv2.running_bmv2({}, 255) as first, bmv2.running_bmv2({}, 255) as second:
        ours, unswept = await notices_from(first, lambda device: Bmv2Target(device, 255))
        stock, swept = await notices_from(second, lambda device: UpstreamTarget("", device, 0, 255))
        await until(lambda: swept)
        # A second rule is found by a later sweep, so ours has had a whole interval for its own.
        await stock.write(inserts([expiry.expiring(nth_rule(2), 0.1)]))
        await until(lambda: any(each.rule.key == nth_rule(2).key for each in swept))
        await ours.device.close()
        await stock.device.close()
    assert unswept == []
