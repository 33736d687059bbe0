import asyncio

import pytest

from tests.support import bench, inserts, now, nth_frame, nth_rule, profile_file

THIN = "[punt]\npackets_per_s = 100\nburst = 5\nqueue = 20\nlatency_ms = 1\n"


async def test_a_burst_passes_then_the_rate_holds_and_the_rest_is_counted(tmp_path):
    async with bench(profile_file(tmp_path, THIN)) as switch:
        start = now()
        for number in range(100):
            switch.send(nth_frame(number))
        await asyncio.sleep(1)
        stats = await switch.stats()
    assert [packet.payload for _, packet in switch.punts] == [nth_frame(n) for n in range(25)]
    expected = [0.001] * 5 + [0.001 + 0.01 * n for n in range(1, 21)]
    assert [at - start for at, _ in switch.punts] == pytest.approx(expected, abs=1e-6)
    assert (stats["punts"], stats["drops"]) == (25, {"punt_queue": 75})


async def test_a_packet_in_names_its_port_and_a_packet_out_leaves_by_its_own():
    async with bench() as switch:
        switch.network.nic("h3").send(nth_frame(1))
        switch.client.packet_out(2, nth_frame(2))
        await asyncio.sleep(0.01)
    [(_, packet)] = switch.punts
    assert (switch.client.ingress_port(packet), packet.payload) == (3, nth_frame(1))
    assert [frame for _, frame in switch.forwarded] == [nth_frame(2)]


@pytest.mark.parametrize("load", ["packet-outs", "writes"])
async def test_punts_wait_for_the_bus(tmp_path, load):
    async with bench(profile_file(tmp_path, "[bus]\ntransfer_ms = 1")) as switch:
        start = now()
        if load == "writes":
            await switch.client.write(inserts(nth_rule(n) for n in range(10)))
        else:
            for number in range(10):
                switch.client.packet_out(2, nth_frame(number))
        switch.send(nth_frame(99))
        await asyncio.sleep(1)
    assert switch.punts[0][0] - start == pytest.approx(0.010)


async def test_a_punt_with_no_controller_is_counted():
    async with bench() as switch:
        switch.client.close()
        await asyncio.sleep(0.01)
        switch.send(nth_frame(1))
        await asyncio.sleep(0.01)
        assert (await switch.stats())["drops"] == {"no_primary": 1}
