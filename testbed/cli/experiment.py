"""`tcamlab experiment`: running an experiment or a scenario, or listing the experiments."""

import json
from pathlib import Path
from typing import Any

import click

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.backends.dilation import Dilate
from tcamlab.testbed.backends.mode import Clock, ClockName, TargetName
from tcamlab.testbed.cli import flags, results
from tcamlab.testbed.experiments import MODULES, find_experiment
from tcamlab.testbed.results.data import FORMAT
from tcamlab.testbed.results.terminal import format_setting, show, table
from tcamlab.testbed.runner.experiment import Experiment
from tcamlab.testbed.runner.plan import Plan


@click.command("experiment")
@click.argument("name", required=False)
@results.clock
@flags.seed
@flags.target
@flags.dilate(None)
@results.settings
@results.jobs
@results.out
@flags.as_json
def command(
    name: str | None,
    clock: ClockName,
    seed: int,
    target: TargetName,
    dilate: Dilate | None,
    settings: tuple[str, ...],
    jobs: int | None,
    out: Path | None,
    as_json: bool,
) -> int:
    """Run an experiment or a scenario file. With no name, list the experiments and settings."""
    if name is None:
        _list(Clock(clock), as_json)
        return 0
    chosen = results.chosen_values(settings)
    if "target" in chosen:
        raise TcamlabError("the target is not a setting: use --target")
    plan = Plan.make(find_experiment(name), chosen, clock, seed, target, dilate)
    return results.run_and_print(plan, out, as_json, jobs)


def _list(clock: Clock, as_json: bool) -> None:
    experiments = [find_experiment(name) for name in MODULES]
    if as_json:
        listing = {each.name: _defaults(each, clock) for each in experiments}
        click.echo(json.dumps({"format": FORMAT, "experiments": listing}))
        return
    for experiment in experiments:
        fields = experiment.case.model_fields
        rows = [
            (
                key,
                ",".join(filter(None, map(format_setting, values))),
                (fields[key].description or "").replace("\n", " "),
            )
            for key, values in _defaults(experiment, clock).items()
        ]
        show(f"{experiment.name}: {experiment.description.splitlines()[0]}")
        show(table(("setting", "default", ""), rows), "")


def _defaults(experiment: Experiment[Any], clock: Clock) -> dict[str, list[Any]]:
    cases, varied = experiment.plan({}, clock if experiment.runs_on(clock) else Clock.VIRTUAL)
    dumps = [case.model_dump(mode="json") for case in cases]
    keys = sorted(dumps[0], key=lambda key: (key not in varied, key.endswith("_delay_ms")))
    return {key: list({str(d[key]): d[key] for d in dumps}.values()) for key in keys}
