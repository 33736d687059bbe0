"""`tcamlab check`: running a scenario on hardware profiles, and giving a verdict."""

import json
import signal
from contextlib import ExitStack
from pathlib import Path

import click

from tcamlab.testbed.backends.dilation import Dilate
from tcamlab.testbed.backends.mode import ClockName, TargetName
from tcamlab.testbed.check.run import PROFILES, plan_check
from tcamlab.testbed.check.verdict import Verdict
from tcamlab.testbed.cli import flags, results
from tcamlab.testbed.cli.explain import tell
from tcamlab.testbed.results.terminal import say
from tcamlab.testbed.runner.processes import default_jobs


@click.command("check")
@click.argument("scenario", type=click.Path(path_type=Path))
@click.option(
    "--profile",
    "profiles",
    multiple=True,
    metavar="NAME|FILE",
    help=f"Hardware to try, besides `ideal`.  [default: {', '.join(PROFILES)}]",
)
@results.clock
@flags.seed
@flags.target
@flags.dilate(None)
@results.out
@flags.as_json
def command(
    scenario: Path,
    profiles: tuple[str, ...],
    clock: ClockName,
    seed: int,
    target: TargetName,
    dilate: Dilate | None,
    out: Path | None,
    as_json: bool,
) -> int:
    """Will a controller survive on hardware, and if not, why? The status is 0 if it will."""
    plan = plan_check(scenario, profiles, clock, seed, target, dilate)
    say(*plan.forecast())
    with results.progress(len(plan.cases)) as starting:
        folder = plan.run(out, starting, jobs=default_jobs(), say=say, is_check=True)
    if folder.run.status == "interrupted":
        return 128 + signal.SIGINT
    with ExitStack() as stack:
        verdict = Verdict(folder.path, stack)
        folder.write("findings.json", json.dumps(verdict.summary(), indent=1) + "\n")
        tell(verdict, folder.path / "report.html", as_json)
        verdict.export(folder.path / "perfetto.json")
    return int(verdict.word != "clean")
