"""The report of a run: one HTML file that needs nothing else, and its plots as SVG files."""

import base64
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path

import jinja2

from tcamlab.testbed.results.folder import RunFolder
from tcamlab.testbed.results.plots import Plot, to_svg
from tcamlab.testbed.results.terminal import cell


def write_report(folder: RunFolder, description: str, plots: Iterable[Plot]) -> Path:
    """Write report.html and an SVG file for each plot that has data. Return the report's path."""
    pictures = []
    for plot in plots:
        if plot.series:
            svg = to_svg(plot)
            folder.write(f"{plot.name}.svg", svg)
            pictures.append((plot, base64.b64encode(svg.encode()).decode()))
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["cell"] = cell
    template = environment.from_string((files(__package__) / "report.html").read_text("utf-8"))
    page = template.render(run=folder.run, description=description, pictures=pictures)
    return folder.write("report.html", page)
