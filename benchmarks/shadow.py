"""The software layer over gRPC: a burst with and without it, and inserts into a large table."""

import time
from random import Random
from statistics import median

from benchmarks.common import TARGETS, programmed, resident_mb, switch_process
from benchmarks.writes import timed_ms
from tcamlab.core.live_loop import run_live
from tcamlab.core.rules import Change, Op
from tcamlab.testbed import classbench
from tcamlab.testbed.terminal import show, table


async def burst(target: str) -> tuple[object, ...]:
    took = []
    for flags in ([], ["--shadow"]):
        with switch_process("--profile=bcm-1.0", f"--target={target}", *flags) as (address, _):
            async with programmed(address) as client:
                took.append(await timed_ms(client, range(200), "increasing"))
    return target, *took, took[0] / took[1]


async def inserts(target: str) -> list[tuple[object, ...]]:
    """An access list in random order, so that new rules do overlap the TCAM's."""
    rng, rows, done = Random(1), [], 0
    rules = classbench.parse_rules(classbench.generate(80_000, rng), "generated", 8)
    rng.shuffle(rules)
    with switch_process("--profile=bcm-1.3", f"--target={target}", "--shadow") as (address, pid):
        async with programmed(address) as client:
            for size in (10_000, 100_000):
                for first in range(done, size, 1000):
                    await client.write(
                        Change(Op.INSERT, r) for r in rules[first : min(size, first + 1000)]
                    )
                times, done = [], size + 500
                for rule in rules[size:done]:
                    request, start = (
                        client.write_request([Change(Op.INSERT, rule)]),
                        time.perf_counter(),
                    )
                    await client.device.write(request)
                    times.append(1000 * (time.perf_counter() - start))
                rows.append((target, size, median(times), resident_mb(pid)))
    return rows


async def main() -> None:
    columns = "target", "plain ms", "with --shadow", "times sooner"
    show(table(columns, [await burst(t) for t in TARGETS], "200 rising priorities on bcm-1.0"), "")
    rows = await inserts(TARGETS[-1])
    show(table(("target", "rules", "median Write of one, ms", "agent MB"), rows))


if __name__ == "__main__":
    run_live(main())
