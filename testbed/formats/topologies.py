"""Loading a topology from the name or file that a user gives. Readers are imported on demand."""

import inspect
import re
from pathlib import Path

from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.files.jsonfile import JsonFile
from tcamlab.testbed.topo.model import MAX_HOSTS, Topology
from tcamlab.testbed.topo.shapes import SHAPES

_MININET = ("minimal", "single", "reversed", "linear", "tree", "torus")
_FILES = (
    "one of Mininet's such as tree,2,3, a .json, .graphml, .gml or .py file, "
    "or a topohub name such as topozoo/Abilene"
)


def load_topology(spec: str) -> Topology:
    """Build or read the topology that a `--topo` value names, and check it."""
    topology = _shape(spec) if _is_shape(spec) else _read(spec)
    try:
        topology.check()
    except TcamlabError as error:
        raise TcamlabError(f"{spec}: {error}") from None
    return topology


def _is_shape(spec: str) -> bool:
    return spec.partition(":")[0] in SHAPES and spec not in _MININET


def _read(spec: str) -> Topology:
    suffix = Path(spec).suffix.lower()
    if custom := re.fullmatch(r"(.+\.py)(?::(.*))?", spec, re.IGNORECASE):
        from tcamlab.testbed.formats.mininet_topo import read_topo

        return read_topo(Path(custom[1]), custom[2] or "")
    if suffix == ".json":
        return _read_project(JsonFile(Path(spec)))
    if spec.partition(",")[0] in _MININET:
        from tcamlab.testbed.formats.mininet_topo import from_mininet

        return from_mininet(spec)
    from tcamlab.testbed.formats import graphs

    if suffix in (".graphml", ".xml", ".gml"):
        return (graphs.read_gml if suffix == ".gml" else graphs.read_graphml)(Path(spec))
    if spec.startswith("topohub:") or (re.match(r"\w+/", spec) and not Path(spec).exists()):
        return graphs.from_topohub(spec.removeprefix("topohub:"))
    forms = [form for _, form in SHAPES.values()]
    raise TcamlabError(f"{unknown('topology', spec, forms)}; or give {_FILES}")


def _read_project(source: JsonFile) -> Topology:
    """Read a JSON topology of p4-utils or of the P4 tutorials, telling them apart by keys."""
    keys = source.document.keys()
    if "topology" in keys:
        from tcamlab.testbed.formats.p4utils import read_p4app

        return read_p4app(source)
    if "targets" in keys or "language" in keys:
        raise TcamlabError(
            f"{source.path} is a manifest of p4lang/p4app, and not the p4app.json of p4-utils: "
            "give its program with --program, and a topology with --topo"
        )
    if "nodes" in keys:
        raise TcamlabError(
            f"{source.path} is written for controllers: give the project's p4app.json"
        )
    from tcamlab.testbed.formats.tutorials_topology import read_tutorial

    return read_tutorial(source)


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
