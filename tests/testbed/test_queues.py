"""Queues in the switch, as a program sees them."""

import asyncio
import json
from contextlib import asynccontextmanager

import pytest

from tcamlab.testbed.backends.factory import new_network
from tcamlab.testbed.backends.mode import VIRTUAL
from tcamlab.testbed.network.options import NetworkOptions
from tests.support import ROOT, Hosts, live, now, until

SIZE = 1250  # bytes: 10 ms at 1 Mbit/s


@asynccontextmanager
async def bottleneck(folder, commands="", mbps=1, mode=VIRTUAL, **options):
    """h1 and h2 send to h3, whose link is slow."""
    (folder / "s1.txt").write_text(f"table_add routes send 10.0.0.3/32 => 3\n{commands}")
    switch = {"program": str(ROOT / "tests/p4/compiled/queues.json"), "cli_input": "s1.txt"}
    links = [["h1", "s1-p1"], ["h2", "s1-p2"], ["h3", "s1-p3", 0, mbps]]
    document = {
        "hosts": {f"h{n}": {} for n in (1, 2, 3)},
        "switches": {"s1": switch},
        "links": links,
    }
    (path := folder / "topology.json").write_text(json.dumps(document))
    async with new_network(
        mode, NetworkOptions(topo=str(path), profile="ideal", **options)
    ) as network:
        yield Hosts(network)


def burst(hosts, source, count):
    for _ in range(count):
        hosts.send(source, "h3", bytes(SIZE - 42))


def reports(hosts):
    """The source, the queue as found and as left, and the wait in milliseconds, of each arrival."""
    return [(f[29], f[6], f[7], int.from_bytes(f[8:12]) / 1000) for _, f, _ in hosts.received]


async def test_a_burst_queues_and_its_excess_is_counted(tmp_path):
    async with bottleneck(tmp_path) as hosts:
        start = now()
        burst(hosts, "h1", 100)
        await asyncio.sleep(1)
        waiting = [(1, n, 63 - n, pytest.approx(10 * (n + 1), abs=0.01)) for n in range(64)]
        assert reports(hosts) == [(1, 0, 0, 0), *waiting]
        assert hosts.received[-1][2] - start == pytest.approx(0.65)
        assert await hosts.network.drops.total() == {"queue_full": 35}


async def test_a_higher_priority_goes_first_and_one_with_no_queue_is_counted(tmp_path):
    commands = "table_add ranks rank 10.0.0.2 => 3"
    for queues, sources in ((4, [1, 2, 2, 1, 1]), (3, [1, 1, 1])):
        async with bottleneck(tmp_path, commands, priority_queues=queues) as hosts:
            burst(hosts, "h1", 3)
            burst(hosts, "h2", 2)
            await asyncio.sleep(1)
            assert [source for source, *_ in reports(hosts)] == sources
            assert (await hosts.network.drops.total())["no_such_queue"] == 5 - len(sources)


async def test_commands_set_a_queues_rate_and_depth(tmp_path):
    async with bottleneck(tmp_path, "set_queue_rate 20 3\nset_queue_depth 4", mbps=None) as hosts:
        burst(hosts, "h1", 10)
        await asyncio.sleep(1)
        assert [wait for *_, wait in reports(hosts)] == pytest.approx([0, 50, 100, 150, 200])


@pytest.mark.mininet
@pytest.mark.parametrize("priorities", [1, 8])
async def test_the_same_under_mininet(target, tmp_path, priorities):
    commands = "table_add ranks rank 10.0.0.2 => 7" if priorities > 1 else ""
    options = {"mode": live(target), "priority_queues": priorities}
    async with bottleneck(tmp_path, commands, mbps=0.5, **options) as hosts:
        for _ in range(40):
            burst(hosts, "h1", 3)
            await asyncio.sleep(0.005)
        await until(lambda: len(hosts.received) >= 25)
        burst(hosts, "h2", 1)
        while len(hosts.received) + (drops := await hosts.network.drops.total()).total() < 121:
            await asyncio.sleep(0.05)
        seen = reports(hosts)
        assert list(drops) == ["queue_full"]
        assert max(found for _, found, _, _ in seen) >= 60
        assert max(wait for *_, wait in seen) > 100
        assert ([source for source, *_ in seen].index(2) < 45) == (priorities > 1)
