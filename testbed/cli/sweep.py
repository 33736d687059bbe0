"""`tcamlab sweep`: an experiment over a grid of settings and seeds."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.backends.dilation import Dilate
from tcamlab.testbed.backends.mode import ClockName, TargetName
from tcamlab.testbed.cli import flags, results
from tcamlab.testbed.experiments import find_experiment
from tcamlab.testbed.results.terminal import say
from tcamlab.testbed.runner.plan import Plan
from tcamlab.testbed.runner.pools import on_dask, on_processes
from tcamlab.testbed.runner.processes import default_jobs
from tcamlab.testbed.sweep.run import Pool, Sweep


@click.command("sweep")
@click.argument("name")
@click.argument(
    "captures", nargs=-1, type=click.Path(exists=True, dir_okay=False, resolve_path=True)
)
@results.clock
@click.option("--seed", type=int, default=1, help="The first seed.")
@click.option("--seeds", type=click.IntRange(1, 100_000), default=5, help="How many, for each row.")
@flags.target
@flags.dilate(None)
@results.settings
@results.jobs
@click.option(
    "--assumed",
    is_flag=True,
    help="Also halve and double each assumed constant, and say which matter.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option(
    "--out",
    type=click.Path(path_type=Path, file_okay=False),
    metavar="DIR",
    help="The run folder. If it holds this same sweep, that is resumed.  [default: in runs/]",
)
@flags.as_json
def command(
    name: str,
    captures: tuple[str, ...],
    clock: ClockName,
    seed: int,
    seeds: int,
    target: TargetName,
    dilate: Dilate | None,
    settings: tuple[str, ...],
    jobs: int | None,
    assumed: bool,
    scheduler: str | None,
    out: Path | None,
    as_json: bool,
) -> int:
    """Run an experiment, a scenario file or `replay CAPTURE...` over settings and seeds."""
    chosen: dict[str, list[Any]] = {**results.chosen_values(settings)}
    if (name == "replay") != bool(captures):
        raise TcamlabError("`sweep replay` takes captures, and no other sweep does")
    if captures:
        chosen["captures"] = [captures]
    plan = Plan.make(find_experiment(name), chosen, clock, seed, target, dilate)
    if (is_real := plan.mode.clock.is_real_time) and (scheduler or (jobs or 1) > 1):
        raise TcamlabError("live points run one at a time here, or they would spoil each other")
    say(*plan.forecast(seeds))
    sweep = Sweep(plan, seeds, out, assumed=assumed)
    pool: Pool = partial(on_processes, jobs=1 if is_real else jobs or default_jobs())
    if scheduler:
        pool = partial(on_dask, address=scheduler)
    with results.progress(len(sweep.waiting)) as finished:
        folder = sweep.run(pool, finished)
    if folder.run.status != "complete":
        click.echo(f"to resume, run the same command with --out {folder.path}", err=True)
    return results.print_run(folder, as_json)
