"""How late a 100 ms idle timeout is reported, live, while other rules are being hit."""

import asyncio
from statistics import median

from benchmarks.common import TARGETS
from tcamlab.core import program
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.p4runtime.client import ReportedRule
from tcamlab.core.rules import Change, Op, expiry
from tcamlab.testbed.backends.live.network import LiveNetwork
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.results.terminal import show, table
from tcamlab.testbed.traffic import datagrams

BUSY, IDLE = 10, 200


async def lateness(target: str) -> tuple[object, ...]:
    time, sent, noticed = asyncio.get_running_loop().time, {}, {}
    matches = [
        program.rule(program.forward(2), ipv4_dst=datagrams.synthetic_address(n))
        for n in range(BUSY + IDLE)
    ]

    def notice(entries: list[ReportedRule]) -> None:
        noticed.update((entry.rule.key, time()) for entry in entries)

    async with LiveNetwork(NetworkOptions(topo="single:2", controller=None), target=target) as net:
        client, send = await net.client("s1"), net.nic("h1").send
        client.on_idle = notice
        await client.write(Change(Op.INSERT, expiry.expiring(r, 0.1)) for r in matches[:BUSY])
        for number in range(BUSY, BUSY + IDLE + 10):
            if number < BUSY + IDLE:
                await client.write([Change(Op.INSERT, expiry.expiring(matches[number], 0.1))])
                sent[matches[number].key] = time()
                send(datagrams.synthetic_headers(number))
            for busy in range(BUSY):
                send(datagrams.synthetic_headers(busy))
            await asyncio.sleep(0.02)
        wrongly = sum(rule.key in noticed for rule in matches[:BUSY])
    late = [1000 * (noticed[key] - at - 0.1) for key, at in sent.items()]
    return target, min(late), median(late), max(late), wrongly


if __name__ == "__main__":
    columns = "target", "least ms late", "median", "most", "busy rules that expired"
    show(table(columns, [run_live(lateness(target)) for target in TARGETS]))
