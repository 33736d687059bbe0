"""`tcamlab load`: emulated switches that load a controller with packet-ins."""

import asyncio
import json
from random import Random
from typing import Any

import click

from tcamlab.agent.service.server import serving
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.cli import flags
from tcamlab.testbed.results.terminal import show, table
from tcamlab.testbed.traffic.loadgen import PORTS, LoadGenerator, deviations, spread

_POSITIVE = click.FloatRange(0, 1e6, min_open=True)


@click.command("load")
@click.option("--listen", default="127.0.0.1:9559", metavar="ADDRESS", help="Where to serve.")
@click.option("--switches", type=click.IntRange(1, 5000), default=16, help="Besides the probe.")
@click.option("--rate", type=_POSITIVE, help="Requests a second in all.  [default: saturate]")
@click.option("--rates", type=click.Choice(["uniform", "skewed"]), default="uniform")
@click.option("--window", type=click.IntRange(1, 4096), default=32, help="When saturating.")
@click.option("--flows", type=click.IntRange(4), default=1_000_000, help="Of each switch.")
@click.option("--duration", type=_POSITIVE, default=10, help="Seconds to measure for.")
@click.option("--warm-up", type=click.FloatRange(0), default=1, help="Seconds of load before that.")
@click.option("--wait", type=_POSITIVE, default=120, help="Seconds to wait for a controller.")
@flags.seed
@flags.as_json
def command(as_json: bool, **settings: Any) -> None:
    """Load any P4Runtime controller with packet-ins from emulated switches."""
    if settings["rates"] == "skewed" and not settings["rate"]:
        raise TcamlabError("--rates skewed needs --rate")
    row = run_live(_measure(**settings))
    if as_json:
        result = {"format": 1, "experiment": "load", "settings": settings, "rows": [row]}
        click.echo(json.dumps(result))
    else:
        show(table(list(row), [list(row.values())]))


async def _measure(
    *,
    listen: str,
    switches: int,
    rate: float | None,
    rates: str,
    window: int,
    flows: int,
    duration: float,
    warm_up: float,
    wait: float,
    seed: int,
) -> dict[str, float | None]:
    generator, rng = LoadGenerator(switches, flows), Random(seed)
    time, devices = asyncio.get_running_loop().time, switches + 1
    async with serving(generator, listen, PORTS) as address:
        click.echo(f"devices 1 to {devices}, listening on {address}", err=True)
        deadline = time() + wait
        while generator.controlled < devices:
            if time() > deadline:
                raise TcamlabError(
                    f"after {wait:g} s, {generator.controlled} of {devices} devices had a primary "
                    f"and a program; try `tcamlab controller --app learning {address}@1-{devices}`"
                )
            await asyncio.sleep(0.05)
        await asyncio.sleep(1.5)  # for the controller's link discovery
        each = spread(rate or 0, switches, rates, rng)
        for seconds in (warm_up, duration):
            generator.reset()
            start = time()
            if rate:
                await generator.offer(each, seconds, rng)
            else:
                await generator.saturate(window, seconds, rng)
        tallies, elapsed = generator.tallies(), time() - start
        answered = sum(tally.answered for tally in tallies)
        delay_s = sum(tally.delay_s for tally in tallies)
        return {
            "offered_per_s": sum(tally.sent for tally in tallies) / elapsed,
            "requests_per_s": answered / elapsed,
            "updates_per_s": sum(tally.updates for tally in tallies) / elapsed,
            "mean_delay_ms": 1000 * delay_s / answered if answered else None,
            "max_deviation": max(map(abs, deviations(tallies, [1] * switches))) if rate else None,
            "probe_delay_ms": generator.probe_delay_ms(),
        }
