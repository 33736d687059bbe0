"""`tcamlab topo`: describing or drawing a topology without starting it."""

import json
from pathlib import Path

import click
import networkx as nx

from tcamlab.testbed.cli import flags
from tcamlab.testbed.formats.topologies import load_topology
from tcamlab.testbed.results.terminal import show, table
from tcamlab.testbed.topo.model import LinkShaping


@click.command("topo")
@click.argument("spec")
@click.option(
    "--draw", type=click.Path(path_type=Path), metavar="FILE", help="A new .svg, .pdf or .png."
)
@click.option("--links", "list_links", is_flag=True, help="List the links too.")
@flags.as_json
def command(spec: str, draw: Path | None, list_links: bool, as_json: bool) -> None:
    """Describe a topology without starting it. `links` counts those between switches."""
    topology = load_topology(spec)
    counts = {
        "switches": len(topology.switches),
        "hosts": len(topology.hosts),
        "links": len(topology.links),
        "components": nx.number_connected_components(topology.as_networkx()),
    }
    if draw:
        from tcamlab.testbed.topo import drawing

        drawing.draw(topology, draw)
    if as_json:
        click.echo(json.dumps({"format": 1, **counts}))
        return
    show(table(list(counts), [list(counts.values())]))
    if list_links:
        label = topology.labels.get
        rows = [
            (
                f"{a.switch}-eth{a.number}",
                label(a.switch, ""),
                f"{b.switch}-eth{b.number}",
                label(b.switch, ""),
                *shape,
            )
            for a, b, shape in topology.links
        ]
        show("", table(("from", "", "to", "", *LinkShaping._fields), rows))
