"""The ordered-write delay model, on the virtual clock."""

import asyncio
from itertools import pairwise

import pytest

from tcamlab.core import program
from tcamlab.core.errors import Code, WriteError
from tcamlab.core.rules import Change, Op
from tests.support import bench, deletes, inserts, now, nth_frame, nth_rule, profile_file

ORDERS = {"same": lambda n: 500, "increasing": lambda n: 1 + n, "decreasing": lambda n: 999 - n}
TWO_MS = "[insert]\nmin_ms = 2\n[modify]\nmin_ms = 3\n[delete]\nmin_ms = 5\n"


def burst(size, order="same", first=0):
    return inserts(nth_rule(first + n, ORDERS[order](n)) for n in range(size))


@pytest.mark.parametrize(
    ("profile", "order", "size", "published_ms"),
    [
        ("bcm-1.0", "same", 100, 3.12),
        ("bcm-1.0", "increasing", 100, 9.47),
        ("bcm-1.0", "increasing", 200, 17.66),
        ("bcm-1.0", "decreasing", 100, 8.19),
        ("bcm-1.0", "decreasing", 200, 15.5),
        ("bcm-1.3", "same", 200, 1.08),
        ("bcm-1.3", "increasing", 100, 7.75),
        ("bcm-1.3", "increasing", 200, 16.81),
        ("bcm-1.3", "decreasing", 200, 1.09),
        ("intel", "same", 800, 1.17),
        ("intel", "increasing", 800, 1.18),
    ],
)
async def test_a_burst_takes_what_was_published(profile, order, size, published_ms):
    async with bench(profile) as switch:
        assert await switch.timed(burst(size, order)) / size == pytest.approx(
            published_ms, rel=0.05
        )


async def test_the_data_plane_never_forwards_by_a_rule_before_its_time(tmp_path):
    async with bench(profile_file(tmp_path, TWO_MS)) as switch:
        start = now()
        write = asyncio.create_task(switch.client.write(burst(10)))
        while not write.done():
            await asyncio.sleep(0.00003)
            for number in range(10):
                switch.send(nth_frame(number))
        await asyncio.sleep(0.001)
    for number in range(10):
        first = min(at for at, frame in switch.forwarded if frame == nth_frame(number))
        assert 0 <= first - start - 0.002 * (number + 1) < 0.0001


async def test_concurrent_writes_take_turns_in_order(tmp_path):
    async with bench(profile_file(tmp_path, TWO_MS)) as switch:
        rule = nth_rule(0)
        steps = [Change(Op.INSERT, rule), Change(Op.MODIFY, rule), Change(Op.DELETE, rule)]
        assert await asyncio.gather(*(switch.timed([s]) for s in steps)) == pytest.approx(
            [2, 5, 10]
        )


async def test_cost_follows_the_table_and_not_the_burst():
    async with bench("bcm-1.3") as switch:
        await switch.client.write(burst(400))
        under = await switch.timed(inserts(nth_rule(1000 + n, 1) for n in range(100)))
        over = await switch.timed(inserts(nth_rule(2000 + n, 600) for n in range(100)))
    assert under == pytest.approx(109, rel=0.06)
    assert over == pytest.approx(100 * (0.183 * 500 - 1.5), rel=0.01)


async def test_a_full_tcam_refuses_and_has_room_again_after_a_delete():
    async with bench("bcm-1.3", tcam_size=5) as switch:
        with pytest.raises(WriteError) as refusal:
            await switch.client.write(burst(7))
        codes = [error and error.code for error in refusal.value.results]
        assert codes == [None] * 5 + [Code.RESOURCE_EXHAUSTED] * 2
        await switch.client.write([*deletes([nth_rule(0, 500)]), *burst(1, first=6)])
        assert (await switch.stats())["entries"] == len(await switch.client.read()) == 5


async def test_a_full_write_queue_refuses_at_once():
    async with bench("shadowswitch-hw") as switch:
        writes = [switch.client.write(burst(1, first=n)) for n in range(300)]
        results = await asyncio.gather(*writes, return_exceptions=True)
    assert results[:250] == [None] * 250
    assert all("the write queue is full" in str(error) for error in results[250:])


async def test_a_read_sees_all_of_a_write_or_none():
    async with bench("bcm-1.3") as switch:
        write = asyncio.create_task(switch.client.write(burst(100)))
        await asyncio.sleep(0.05)
        assert len(await switch.client.read()) == 100
        await write


async def test_polling_counters_slows_writes_on_the_old_firmware():
    async def poll(delay):
        await asyncio.sleep(delay)
        await switch.client.read(usage=True)

    async with bench("bcm-1.0") as switch:
        await switch.client.write(burst(500))
        took, *_ = await asyncio.gather(switch.timed(burst(100, first=500)), poll(0.1), poll(0.4))
    assert took == pytest.approx(853, rel=0.05)


async def test_paced_writes_escape_the_firmwares_regrouping():
    async with bench("bcm-1.0") as switch:
        took = [await switch.timed([change]) for change in burst(100, "decreasing")]
    assert sum(took) / 100 < 4


async def test_a_default_entry_costs_an_insert_that_displaces_nothing():
    async with bench("bcm-1.0") as switch:
        await switch.client.write(burst(100))
        change = Change(Op.MODIFY, program.default(program.forward(2)))
        assert await switch.timed([change]) == pytest.approx(3.12)
        switch.send(nth_frame(1))
        await asyncio.sleep(0.01)
        assert len(switch.forwarded) == 1


async def test_variation_follows_the_seed():
    async def gaps(seed):
        async with bench("bcm-1.3", seed=seed) as switch:
            landed = []
            switch.network.targets["s1"].on_applied = lambda changes: landed.append(now())
            await switch.client.write(burst(100))
        return [round(b - a, 9) for a, b in pairwise(landed)]

    assert await gaps(1) == await gaps(1) != await gaps(2)


async def test_a_write_goes_on_when_its_client_hangs_up():
    async with bench("bcm-1.3") as switch:
        write = asyncio.create_task(switch.client.write(burst(100)))
        await asyncio.sleep(0.02)
        write.cancel()
        assert len(await switch.client.read(usage=True)) == 100
        assert len(switch.network.targets["s1"].engine.tables["tcam"].entries) == 100


async def test_lag_does_not_pile_up_behind_a_data_plane_that_answers_slowly(tmp_path):
    async with bench(profile_file(tmp_path, TWO_MS)) as switch:
        target = switch.network.targets["s1"]
        apply = target.apply

        async def slowly(changes):
            await asyncio.sleep(0.01)
            return await apply(changes)

        target.apply, writes = slowly, []
        for change in burst(200):
            writes.append(asyncio.create_task(switch.timed([change])))
            await asyncio.sleep(0.003)
        assert max(await asyncio.gather(*writes)) < 40
        assert len(await switch.client.read()) == 200
