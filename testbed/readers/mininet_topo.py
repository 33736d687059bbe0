"""A Mininet `Topo` class from a user's file."""

import logging
import warnings
from pathlib import Path
from typing import Any

from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.files.plugins import blamed_on, load_module, only_subclass
from tcamlab.testbed.topo.model import Topology, parse_shape

with warnings.catch_warnings(action="ignore"):
    from mininet.topo import Topo
    from mininet.util import splitArgs

log = logging.getLogger(__name__)
_HONOURED = {
    "isSwitch",
    "dpid",
    "ip",
    "mac",
    "node1",
    "node2",
    "port1",
    "port2",
    "bw",
    "delay",
    "jitter",
    "loss",
    "cls",
}


def read_topo(path: Path, choice: str) -> Topology:
    """`choice` is as for `mn --topo`: a class or a key of `topos`, then any arguments."""
    module = load_module(path)
    name, args, keywords = splitArgs(choice)
    classes = {k: v for k, v in vars(module).items() if isinstance(v, type) and issubclass(v, Topo)}
    listed = getattr(module, "topos", {})
    if name and name not in {**classes, **listed}:
        raise TcamlabError(f"{path}: {unknown('topology', name, [*listed, *classes])}")
    if name:
        build = listed.get(name) or classes[name]
    else:
        build = next(iter(listed.values())) if len(listed) == 1 else only_subclass(module, Topo)
    with blamed_on(path):
        topo = build(*args, **keywords)
    if not isinstance(topo, Topo):
        raise TcamlabError(f"{path} gave a {type(topo).__name__}, and not a Topo")
    try:
        return _convert(topo, path)
    except TcamlabError as error:
        raise TcamlabError(f"{path}: {error}") from None


def _convert(topo: Any, path: Path) -> Topology:
    topology, links = Topology(), topo.links(sort=False, withInfo=True)
    for name in topo.switches():
        dpid = topo.nodeInfo(name).get("dpid")
        topology.add_switch(name, int(str(dpid), 16) if dpid else None)
    attached = {}
    for *_, info in links:
        a, b = Port(info["node1"], info["port1"]), Port(info["node2"], info["port2"])
        shape = parse_shape(*map(info.get, ("delay", "bw", "jitter", "loss")))
        if topo.isSwitch(a.switch) and topo.isSwitch(b.switch):
            topology.add_link(a, b, shape)
            continue
        host, port = (b.switch, a) if topo.isSwitch(a.switch) else (a.switch, b)
        if host in attached or not topo.isSwitch(port.switch):
            raise TcamlabError(f"host {host} must have one link, to a switch")
        attached[host] = port, shape
    for name in topo.hosts():
        if name not in attached:
            raise TcamlabError(f"host {name} has no link")
        info, (port, shape) = topo.nodeInfo(name), attached[name]
        spec = topology.add_host(port, name).addressed(info.get("ip"), info.get("mac"))
        topology.hosts[name] = spec._replace(shape=shape)
    options = [*(topo.nodeInfo(name) for name in topo.nodes()), *(link[-1] for link in links)]
    if ignored := sorted({key for each in options for key in each} - _HONOURED):
        log.warning("warning: %s: these options have no effect here: %s", path, ", ".join(ignored))
    return topology
