"""What `experiment`, `replay` and `sweep` share: their flags, progress, and printing the result."""

import json
import re
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import click
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.backends.mode import DEFAULT_CLOCK, Clock
from tcamlab.testbed.results.data import Row
from tcamlab.testbed.results.folder import RunFolder
from tcamlab.testbed.results.terminal import format_setting, say, show, table
from tcamlab.testbed.runner.plan import Plan
from tcamlab.testbed.runner.processes import default_jobs

clock = click.option(
    "--clock",
    type=click.Choice([each.value for each in Clock]),
    callback=lambda context, option, name: name or DEFAULT_CLOCK,
    help="`live` runs on Mininet, and needs root. `wall` is in memory and in real time.  "
    "[default: virtual. With a controller_command, it is wall for `experiment` and `sweep`, and "
    "for `check` only if the controller needs that.]",
)
settings = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Change a setting, or narrow a column. Give several values with commas, or by repeating.",
)
out = click.option(
    "--out",
    type=click.Path(path_type=Path, file_okay=False),
    metavar="DIR",
    help="The run folder, or where to make it if it has contents.  [default: in runs/]",
)

jobs = click.option(
    "--jobs",
    type=click.IntRange(1),
    help="Processes, on the virtual clock.  [default: one for each core]",
)

_WITH_COMMAS = ("topo", "mazu")
"""Settings whose one value may hold commas."""


def chosen_values(given: Iterable[str]) -> dict[str, list[str]]:
    """Return the values that repeated `--set KEY=VALUE,...` flags give each key."""
    chosen: dict[str, list[str]] = {}
    for item in given:
        key, has_value, value = (part.strip() for part in item.partition("="))
        if not (key and has_value):
            raise TcamlabError(f"--set takes KEY=VALUE, not {item!r}")
        if re.search(r"\d,0\d\d(?!\d)", value) and re.fullmatch(r"[\d,. ]+", value):
            raise TcamlabError(f"--set {item}: a comma separates values, so write 1000 for 1,000")
        is_whole = key in _WITH_COMMAS or "/" in value or value.lower().endswith(".toml")
        values = [value] if is_whole else [each.strip() for each in value.split(",")]
        chosen.setdefault(key, []).extend(values)
    return chosen


@contextmanager
def progress(total: int) -> Iterator[Callable[[Row], None]]:
    """Give a function to call as each row starts. It draws a bar, or off a terminal, a line."""
    started = 0
    columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(
        *columns,
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=1,  # drawing takes time from a live measurement
        disable=not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task("", total=total)

        def starting(columns: Row) -> None:
            nonlocal started
            text = " ".join(f"{key}={format_setting(value)}" for key, value in columns.items())
            started %= total  # a check may start again, on the wall clock
            bar.update(task, completed=started, description=text)
            started += 1
            if bar.disable:
                click.echo(f"[{started}/{total}] {text}", err=True)

        yield starting


def run_and_print(
    plan: Plan, out: Path | None, as_json: bool, jobs: int | None, warnings: Iterable[str] = ()
) -> int:
    """Run a plan with a progress bar, print its result, and return the exit status."""
    say(*plan.forecast())
    with progress(len(plan.cases)) as starting:
        folder = plan.run(out, starting, warnings, jobs or default_jobs(), say)
    return print_run(folder, as_json)


def print_run(folder: RunFolder, as_json: bool) -> int:
    """Print a run's rows, warnings and report, and return the exit status."""
    run = folder.run
    if as_json:
        click.echo(json.dumps(run.summary()))
    elif run.rows:
        rows = [row for row in run.rows if row.get("constant", "none") == "none"]  # of --assumed
        show(table(run.columns, ([row.get(c) for c in run.columns] for row in rows)))
        if run.conclusions:
            show(
                "", table(list(run.conclusions[0]), (list(row.values()) for row in run.conclusions))
            )
    for warning in run.warnings:
        click.echo(f"warning: {warning}", err=True)
    if run.status != "complete":
        click.echo(f"{run.status}; the {len(run.rows)} finished rows are kept", err=True)
    click.echo(f"report: {folder.path / 'report.html'}", err=as_json)
    return {"complete": 0, "interrupted": 128 + signal.SIGINT}.get(run.status, 1)
