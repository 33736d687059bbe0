"""Topologies, from the names that users give them. Each reader is imported only when needed."""

import inspect
import re
from pathlib import Path

from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.testbed.topo.model import MAX_HOSTS, Topology
from tcamlab.testbed.topo.shapes import SHAPES

_FILES = "a .json, .graphml, .gml or .py file, or a topohub name such as topozoo/Abilene"


def load_topology(spec: str) -> Topology:
    topology = _shape(spec) if spec.partition(":")[0] in SHAPES else _read(spec)
    try:
        topology.check()
    except TcamlabError as error:
        raise TcamlabError(f"{spec}: {error}") from None
    return topology


def _read(spec: str) -> Topology:
    suffix = Path(spec).suffix.lower()
    if custom := re.fullmatch(r"(.+\.py)(?::(.*))?", spec, re.IGNORECASE):
        from tcamlab.testbed.readers.mininet_topo import read_topo

        return read_topo(Path(custom[1]), custom[2] or "")
    if suffix == ".json":
        from tcamlab.testbed.readers.tutorials_topology import read_tutorial

        return read_tutorial(Path(spec))
    from tcamlab.testbed.readers import graphs

    if suffix in (".graphml", ".xml", ".gml"):
        return (graphs.read_gml if suffix == ".gml" else graphs.read_graphml)(Path(spec))
    if spec.startswith("topohub:") or (re.match(r"\w+/", spec) and not Path(spec).exists()):
        return graphs.from_topohub(spec.removeprefix("topohub:"))
    forms = [form for _, form in SHAPES.values()]
    raise TcamlabError(f"{unknown('topology', spec, forms)}; or give {_FILES}")


def _shape(spec: str) -> Topology:
    name, _, arguments = spec.partition(":")
    build, form = SHAPES[name]
    try:
        numbers = [int(each) for each in arguments.split(",")]
        inspect.signature(build).bind(*numbers)
    except (ValueError, TypeError):
        numbers = [0]
    if not all(1 <= number <= MAX_HOSTS for number in numbers):
        raise TcamlabError(
            f"topology {spec!r} should be {form}, with numbers from 1 to {MAX_HOSTS}"
        )
    return build(*numbers)
