"""`tcamlab explain`: the findings of a run that has been recorded."""

import json
import sys
from contextlib import ExitStack
from pathlib import Path
from textwrap import fill

import click

from tcamlab.testbed.check.verdict import Verdict
from tcamlab.testbed.cli import flags
from tcamlab.testbed.results.terminal import show, table

PAGE = "findings.html"


@click.command("explain")
@click.argument("folder", type=click.Path(path_type=Path))
@click.option(
    "--perfetto",
    type=click.Path(path_type=Path, dir_okay=False),
    metavar="FILE",
    help="Also write the events as trace-event JSON, for ui.perfetto.dev.",
)
@flags.as_json
def command(folder: Path, perfetto: Path | None, as_json: bool) -> None:
    """Give the findings of a recorded run: a run folder, or a folder of --trace."""
    with ExitStack() as stack:
        verdict = Verdict(folder, stack)
        if perfetto:
            verdict.export(perfetto)
        tell(verdict, folder / PAGE, as_json)


def tell(verdict: Verdict, page: Path, as_json: bool) -> None:
    """Print a verdict with its findings and warnings, and write its page."""
    if as_json:
        click.echo(json.dumps(verdict.summary()))
    else:
        if (columns := verdict.side_by_side())[1]:
            show(table(*columns), "")
        show(verdict.in_words)
        for each, _ in verdict.findings:
            heading = f"{each.kind} at {each.switch}, on {each.profile} {each.variant}"
            lines = (each.cost, each.evidence, f"Remedy: {each.remedy}")
            show("", heading.strip(), *map(_indented, lines))
    sys.stdout.flush()
    for warning in verdict.warnings:
        click.echo(f"warning: {warning}", err=True)
    verdict.write_page(page)
    click.echo(f"report: {page}", err=as_json)


def _indented(text: str) -> str:
    plain = "".join(c if c.isprintable() else " " for c in text)
    return fill(plain, 98, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)
