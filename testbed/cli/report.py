"""`tcamlab report`: printing a run folder, and drawing its report again."""

from contextlib import ExitStack
from pathlib import Path

import click

from tcamlab.testbed.check.verdict import Verdict
from tcamlab.testbed.cli import flags, results
from tcamlab.testbed.cli.explain import tell
from tcamlab.testbed.experiments import experiment_kind
from tcamlab.testbed.results.folder import RunFolder
from tcamlab.testbed.runner.plan import report


@click.command("report")
@click.argument("folder", type=click.Path(path_type=Path))
@flags.as_json
def command(folder: Path, as_json: bool) -> None:
    """Print the rows of a run folder, and draw its report again."""
    opened = RunFolder.open(folder)
    if "check" in opened.run.settings:
        with ExitStack() as stack:
            tell(Verdict(folder, stack), folder / "report.html", as_json)
        return
    report(opened, experiment_kind(opened.run.experiment))
    results.print_run(opened, as_json)
