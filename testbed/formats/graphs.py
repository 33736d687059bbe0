"""Real networks: Topology Zoo's GraphML and GML, and topohub. Each switch gets one host."""

import logging
import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx

from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.textfile import read_text
from tcamlab.testbed.topo.model import MAX_SWITCHES, LinkShaping, Topology

log = logging.getLogger(__name__)

_KM_PER_MS = 200  # light in fibre
_EARTH_KM = 6371
_MAX_NESTED = 100
_MAX_BYTES = 16 << 20


def read_graphml(path: Path) -> Topology:
    """Read a topology from a GraphML file."""
    text = read_text(path, _MAX_BYTES).lstrip()
    _check_size(path, r"<node[\s/>]", text)
    if "<!ENTITY" in text:
        raise TcamlabError(f"{path} declares XML entities, which GraphML has no use for")
    try:
        with warnings.catch_warnings(action="ignore"):
            return _convert(nx.parse_graphml(text, force_multigraph=True), str(path))
    except (ParseError, nx.NetworkXError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise TcamlabError(f"{path} is not valid GraphML: {str(error)[:200]}") from None


def read_gml(path: Path) -> Topology:
    """Read a topology from a GML file.

    The text is adjusted first: networkx reads only ASCII, and refuses parallel links unless the
    file declares them.
    """
    text = read_text(path, _MAX_BYTES, "latin-1").encode("ascii", "xmlcharrefreplace").decode()
    _check_size(path, r"\bnode\s*\[", text)
    text = re.sub(r"\bmultigraph\s+\d", "", text)
    text = re.sub(r"\bgraph\s*\[", lambda found: found[0] + " multigraph 1 ", text, count=1)
    depth = 0
    for bracket in re.findall(r'"[^"]*"|[][]', text):
        if (depth := depth + (bracket == "[") - (bracket == "]")) > _MAX_NESTED:
            raise TcamlabError(f"{path} is nested more than {_MAX_NESTED} deep")
    try:
        return _convert(nx.parse_gml(text, label="id"), str(path))
    except (nx.NetworkXError, ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        reason = re.sub(r"at \((\d+), \d+\)", r"at line \1", str(error))
        raise TcamlabError(f"{path} is not valid GML: {reason[-200:]}") from None


def from_topohub(name: str) -> Topology:
    """Load a topology from the topohub package, by a name such as topozoo/Abilene."""
    import topohub

    try:
        data = topohub.get(name) if re.fullmatch(r"\w+(/\w[\w.-]*)+", name) else None
    except (KeyError, OSError):
        data = None
    if data is None:
        raise TcamlabError(f"topohub has no {name!r}; its names are like topozoo/Abilene")
    graph = nx.empty_graph(0, nx.MultiGraph)
    for node in data["nodes"]:
        place = dict(zip(("Longitude", "Latitude"), node.get("pos", ()), strict=False))
        graph.add_node(node["id"], label=node.get("name", node["id"]), **place)
    for edge in data.get("edges") or data["links"]:
        graph.add_edge(edge["source"], edge["target"], dist=edge.get("dist"))
    return _convert(graph, name)


def _check_size(path: Path, node: str, text: str) -> None:
    """Refuse a file with too many nodes before parsing, which takes thirty times its size."""
    if (count := sum(1 for _ in re.finditer(node, text))) > MAX_SWITCHES:
        raise TcamlabError(
            f"{path} has {count:,} nodes, and the limit is {MAX_SWITCHES:,} switches"
        )


def _convert(graph: Any, source: str) -> Topology:
    if not graph:
        raise TcamlabError(f"{source} has no nodes")
    topology, names = Topology(), {}
    for node, data in graph.nodes(data=True):
        names[node] = name = topology.add_switch()
        topology.add_host(name)
        topology.labels[name] = str(data.get("label", node))
        east, north = _number(data, "Longitude"), _number(data, "Latitude")
        if east is not None and north is not None:
            topology.places[name] = east, north
    for a, b, data in graph.edges(data=True):
        if a == b:
            log.warning("warning: %s: left out a link from %s to itself", source, names[a])
            continue
        km = _number(data, "dist") or _km(
            topology.places.get(names[a]), topology.places.get(names[b])
        )
        speed = _number(data, "LinkSpeedRaw") or 0
        shape = LinkShaping(round(max(0, km) / _KM_PER_MS, 3), speed / 1e6 if speed > 0 else None)
        topology.add_link(names[a], names[b], shape)
    return topology


def _number(data: Mapping[str, Any], key: str) -> float | None:
    if data.get(key) in (None, ""):
        return None
    if not math.isfinite(value := float(data[key])):
        raise ValueError(f"{key} is {value}")
    return value


def _km(a: tuple[float, float] | None, b: tuple[float, float] | None) -> float:
    """Return the great-circle distance between two places, or 0 if either is unknown."""
    if a is None or b is None:
        return 0
    east_a, north_a, east_b, north_b = map(math.radians, (*a, *b))
    across = math.cos(north_a) * math.cos(north_b) * math.cos(east_a - east_b)
    return _EARTH_KM * math.acos(max(-1, min(1, math.sin(north_a) * math.sin(north_b) + across)))
