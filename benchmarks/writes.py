"""Writes to `tcamlab switch`: the agent's overhead, and bursts beside the published means."""

import time
from statistics import mean, median

from benchmarks.common import TARGETS, programmed, switch_process
from tcamlab.agent.targets import bmv2
from tcamlab.core import program
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.ports import CPU_PORT
from tcamlab.core.rules import Change, Op
from tcamlab.testbed.results.terminal import show, table

RUNS = 3
LARGE, LARGE_RUNS = 2000, 15
# For decreasing priorities the paper gives no figure of its own: "about 1 ms", like equal ones.
PUBLISHED_MS = {
    "bcm-1.3": {"same": (1.09, 1.08), "increasing": (7.75, 16.81), "decreasing": (1.09, 1.08)},
    "intel": {"same": (1.17, 1.17), "increasing": (1.18, 1.18)},
}


async def timed_ms(client: Client, numbers: range, order: str = "same") -> float:
    step = {"same": 0, "increasing": 1, "decreasing": -1}[order]
    request = client.write_request(
        Change(Op.INSERT, program.rule(program.forward(1), priority=1000 + step * n, ipv4_dst=n))
        for n in numbers
    )
    start = time.perf_counter()
    await client.device.write(request)
    return 1000 * (time.perf_counter() - start)


async def one_and_many(address: str, device_id: int) -> tuple[float, float]:
    """Milliseconds for a Write of one rule, and microseconds for each entry of a large one."""
    async with programmed(address, device_id) as client:
        one = median([await timed_ms(client, range(n, n + 1)) for n in range(LARGE)])
        many = []
        for _ in range(LARGE_RUNS):
            await client.set_pipeline(program.pipeline())
            many.append(await timed_ms(client, range(LARGE)))
        return one, 1000 * median(many) / LARGE


async def overhead() -> None:
    rows = []
    if bmv2.installed():
        async with bmv2.running_bmv2({}, CPU_PORT) as address:
            rows.append(("stock BMv2", *await one_and_many(address, 0)))
    for target in TARGETS:
        with switch_process("--profile", "ideal", "--target", target) as (address, _):
            rows.append((f"agent on {target}", *await one_and_many(address, 1)))
    columns = "switch", "one rule, ms", f"each of {LARGE}, µs"
    show(table(columns, rows, "Median Writes under `ideal`"), "")


async def bursts(target: str, profile: str) -> list[tuple[object, ...]]:
    rows: list[tuple[object, ...]] = []
    with switch_process("--profile", profile, "--target", target) as (address, _):
        async with programmed(address) as client:
            for order, figures in PUBLISHED_MS[profile].items():
                for size, published in zip((100, 200), figures, strict=True):
                    runs = []
                    for _ in range(RUNS):
                        await client.set_pipeline(program.pipeline())
                        runs.append(await timed_ms(client, range(size), order) / size)
                    error = f"{mean(runs) / published - 1:+.1%}"
                    rows.append((target, profile, order, size, mean(runs), published, error))
    return rows


async def tofino(target: str) -> tuple[object, ...]:
    with switch_process("--profile", "tofino", "--target", target) as (address, _):
        async with programmed(address) as client:
            runs = []
            for _ in range(LARGE_RUNS):
                await client.set_pipeline(program.pipeline())
                runs.append(await timed_ms(client, range(819)))
    return target, median(runs), f"{median(runs) / 47.33 - 1:+.1%}"


async def main() -> None:
    await overhead()
    title = "A Write of 819 on `tofino`, against the published 47.33 ms"
    show(table(("target", "median ms", "error"), [await tofino(t) for t in TARGETS], title), "")
    rows = [row for t in TARGETS for profile in PUBLISHED_MS for row in await bursts(t, profile)]
    columns = "target", "profile", "order", "rules", "ms per rule", "published", "error"
    show(table(columns, rows, f"One Write of many rules, mean of {RUNS} runs"))


if __name__ == "__main__":
    run_live(main())
