import asyncio
import time

import pytest

from tcamlab.agent.proxy import Proxy
from tcamlab.agent.service.server import serving
from tcamlab.core.clock.delay import DelayLine
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.clock.virtual_loop import run_virtual
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tests.support import now

pytestmark = pytest.mark.alone


async def test_virtual_time_jumps_and_equal_timers_keep_their_order():
    order = []
    for number in range(50):
        asyncio.get_running_loop().call_at(1e9, order.append, number)
    await asyncio.sleep(1e9)
    assert (now(), order) == (1e9, list(range(50)))


def test_a_virtual_deadlock_is_an_error_and_not_a_hang():
    with pytest.raises(RuntimeError, match="deadlock"):
        run_virtual(asyncio.Event().wait())


@pytest.mark.live
async def test_a_live_timer_never_fires_early():
    for number in range(100):
        delay = 0.0001 + number * 1e-5
        start = now()
        await asyncio.sleep(delay)
        assert now() - start >= delay


async def test_a_delay_line_never_lets_one_overtake():
    line, seen = DelayLine(), []
    for name, due in (("a", 2), ("b", 1), ("c", 3)):
        line.call_at(due, lambda name=name: seen.append((name, now())))
    await asyncio.sleep(5)
    assert seen == [("a", 2), ("b", 2), ("c", 3)]


def test_a_dilated_loop_sleeps_longer_and_agrees_with_any_other_of_its_factor():
    async def nap():
        start, wall = asyncio.get_running_loop().time(), time.monotonic()
        await asyncio.sleep(0.01)
        return start, asyncio.get_running_loop().time() - start, time.monotonic() - wall

    (first, slept, wall), (second, _, _) = run_live(nap(), 8), run_live(nap(), 8)
    assert wall >= 0.08
    assert 0.01 <= slept <= wall / 8 + 1e-3
    assert first + slept <= second <= time.monotonic() / 8


def test_a_dilated_loop_sleeps_without_spinning():
    async def wake_ups():
        """The loop reads its clock whenever its timer wakes it."""
        loop, readings = asyncio.get_running_loop(), []
        clock = loop.time
        loop.time = lambda: readings.append(None) or clock()
        await asyncio.sleep(0.01)
        return len(readings)

    assert 0 < run_live(wake_ups(), 10) < 10


@pytest.mark.parametrize("run_next", [run_live, asyncio.run])
def test_a_call_that_outlives_its_loop_does_not_trouble_the_next(run_next, tmp_path, caplog):
    async def give_up():
        device = GrpcDevice(f"unix:{tmp_path}/nobody")
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(device.ready(), 0.1)
        return device

    async def next_row(old):
        async with serving(Proxy(), "127.0.0.1:0", {}) as address:
            await old.close()
            new = GrpcDevice(address)
            await new.one_way_delay()
            await new.close()

    run_next(next_row(run_live(give_up())))
    assert caplog.text == ""


def test_a_closed_loop_refuses_any_other_callback():
    async def its_loop():
        return asyncio.get_running_loop()

    with pytest.raises(RuntimeError, match="closed"):
        run_live(its_loop()).call_soon_threadsafe(print)
