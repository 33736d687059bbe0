"""The software layer over gRPC: a burst with and without it, and inserts into a large table."""

import time
from collections.abc import AsyncIterator
from random import Random
from statistics import median

from benchmarks.common import TARGETS, programmed, resident_mb, switch_process
from benchmarks.writes import timed_ms
from tcamlab.agent.agent import Agent
from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.core import program
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.model.profile import load_profile
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.ports import CPU_PORT
from tcamlab.core.rules import Change, Op
from tcamlab.testbed.results.terminal import show, table
from tcamlab.testbed.traffic import classbench


async def burst(target: str) -> tuple[object, ...]:
    took = []
    for flags in ([], ["--shadow"]):
        with switch_process("--profile=bcm-1.0", f"--target={target}", *flags) as (address, _):
            async with programmed(address) as client:
                took.append(await timed_ms(client, range(200), "increasing"))
    return target, *took, took[0] / took[1]


async def fill(client: Client) -> AsyncIterator[tuple[int, float]]:
    """An access list in random order, so that new rules do overlap the TCAM's."""
    rng, done = Random(1), 0
    rules = classbench.parse_rules(classbench.generate(80_000, rng), "generated", 8)
    rng.shuffle(rules)
    for size in (10_000, 100_000):
        for first in range(done, size, 1000):
            await client.write(Change(Op.INSERT, r) for r in rules[first : min(size, first + 1000)])
        times, done = [], size + 500
        for rule in rules[size:done]:
            request, start = client.write_request([Change(Op.INSERT, rule)]), time.perf_counter()
            await client.device.write(request)
            times.append(1000 * (time.perf_counter() - start))
        yield size, median(times)


async def inserts_alone() -> dict[int, float]:
    """The same Writes, to an agent in this process: without gRPC's round trip."""
    agent = Agent(
        1,
        EmbeddedTarget(print, CPU_PORT, Random(1)),
        load_profile("bcm-1.3"),
        Random(1),
        shadow=True,
    )
    client = Client(agent, 1)
    await client.become_primary()
    await client.set_pipeline(program.pipeline())
    found = {size: ms async for size, ms in fill(client)}
    await agent.close()
    return found


async def main() -> None:
    columns = "target", "plain ms", "with --shadow", "times sooner"
    show(table(columns, [await burst(t) for t in TARGETS], "200 rising priorities on bcm-1.0"), "")
    alone = await inserts_alone()
    with switch_process("--profile=bcm-1.3", "--shadow") as (address, pid):
        async with programmed(address) as client:
            rows = [(n, alone[n], ms, resident_mb(pid)) async for n, ms in fill(client)]
    show(table(("rules", "median insert, ms", "over gRPC", "agent MB"), rows))


if __name__ == "__main__":
    run_live(main())
