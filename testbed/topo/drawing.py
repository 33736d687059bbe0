"""Drawing a topology as an SVG, PDF or PNG picture."""

from collections import Counter
from pathlib import Path
from typing import Any

import networkx as nx
from matplotlib import rc_context
from matplotlib.figure import Figure

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.topo.model import Topology

_MAX_NAMED = 80


def draw(topology: Topology, path: Path) -> None:
    """Draw a topology's switches and links into a new file.

    Switches that have coordinates are put there. Parallel links make a thicker line.
    """
    if path.suffix.lower() not in (".svg", ".pdf", ".png"):
        raise TcamlabError(f"a drawing is an .svg, .pdf or .png file, not {path.name}")
    graph: Any = nx.Graph(topology.as_networkx())
    known = topology.places
    places = nx.spring_layout(graph, pos=known or None, fixed=known or None, seed=1, iterations=200)
    parallel = Counter(frozenset((a.switch, b.switch)) for a, b, _ in topology.links)
    hosts = Counter(host.port.switch for host in topology.hosts.values())
    with rc_context({"text.parse_math": False}):
        figure = Figure(figsize=(11, 7), layout="constrained")
        axes = figure.subplots()
        axes.set_axis_off()
        for ends, count in parallel.items():
            axes.plot(
                *zip(*(places[end] for end in ends), strict=True), color="0.6", lw=count, zorder=1
            )
        for name, (x, y) in places.items():
            axes.scatter(x, y, color="tab:blue" if hosts[name] else "0.3", zorder=2)
            if len(graph) <= _MAX_NAMED:
                text = f"{name} {topology.labels.get(name, '')}"
                axes.annotate(text, (x, y), (4, 4), textcoords="offset points", size=8)
        axes.set_title(f"{len(graph)} switches; the blue ones have the {hosts.total()} hosts")
        try:
            with path.open("xb") as file:
                figure.savefig(file, format=path.suffix[1:].lower())
        except OSError as error:
            raise TcamlabError(f"cannot write {path}: {error.strerror}") from None
