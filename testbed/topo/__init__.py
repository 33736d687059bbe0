"""Topologies, from the names that users give them."""

import inspect

from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.testbed.topo.model import MAX_HOSTS, Topology
from tcamlab.testbed.topo.shapes import SHAPES


def load_topology(spec: str) -> Topology:
    name, _, arguments = spec.partition(":")
    if name not in SHAPES:
        raise TcamlabError(unknown("topology", spec, [form for _, form in SHAPES.values()]))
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
