"""Reading a Mininet `Topo`: one of Mininet's built-in ones, or a class from a user's file."""

import logging
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.files.plugins import blamed_on, load_module, only_subclass
from tcamlab.testbed.topo.model import MAX_HOSTS, MAX_SWITCHES, Topology, mininet_shape

with warnings.catch_warnings(action="ignore"):
    from mininet import topo as built_in
    from mininet import topolib
    from mininet.node import CPULimitedHost
    from mininet.topo import Topo
    from mininet.util import splitArgs

log = logging.getLogger(__name__)

BUILT_IN = {
    "minimal": built_in.MinimalTopo,
    "single": built_in.SingleSwitchTopo,
    "reversed": built_in.SingleSwitchReversedTopo,
    "linear": built_in.LinearTopo,
    "tree": topolib.TreeTopo,
    "torus": topolib.TorusTopo,
}
_SHAPE = ("delay", "bw", "jitter", "loss")
_END_OPTIONS = {f"{key}{n}" for key in ("node", "port", "params", "intfName", "addr") for n in "12"}
_LINK_OPTIONS = {*_SHAPE, *_END_OPTIONS, "cls", "use_htb"}
_SWITCH_OPTIONS = {"isSwitch", "dpid", "cls"}
_UNSAFE_HOST_OPTIONS = {"cpu", "cores", "sched", "inNamespace"}
"""Host options that are ignored, because they would reach outside the run's namespaces."""


def from_mininet(spec: str) -> Topology:
    """Build a built-in Mininet topology, named as for `mn --topo`: `tree,depth=2,fanout=3`."""
    name, args, keywords = splitArgs(spec)
    try:
        return _convert(_bounded(BUILT_IN[name])(*args, **keywords), spec)
    except Exception as error:  # Mininet raises plain ones
        raise TcamlabError(f"topology {spec!r}: {error}") from None


def read_topo(path: Path, choice: str) -> Topology:
    """Run a user's Python file, and convert the `Topo` that it defines.

    `choice` is as for `mn --topo`: a class or a key of `topos`, then any arguments.
    """
    with redirect_stdout(sys.stderr):  # what it prints is not our output
        module = load_module(path)
        name, args, keywords = splitArgs(choice)
        classes = {
            k: v for k, v in vars(module).items() if isinstance(v, type) and issubclass(v, Topo)
        }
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
        return _convert(topo, str(path))
    except TcamlabError as error:
        raise TcamlabError(f"{path}: {error}") from None


def _bounded(kind: type) -> Callable[..., Any]:
    """Return a subclass of a `Topo` class that refuses to grow past our limits."""

    def add_node(self: Any, name: str, **options: Any) -> Any:
        if len(self.g.node) >= MAX_SWITCHES + MAX_HOSTS:
            raise TcamlabError(f"the limits are {MAX_SWITCHES} switches and {MAX_HOSTS} hosts")
        return Topo.addNode(self, name, **options)

    return type(kind.__name__, (kind,), {"addNode": add_node})


def _convert(topo: Any, source: str) -> Topology:
    topology, links = Topology(), [info for *_, info in topo.links(sort=False, withInfo=True)]
    for name, device_id in _device_ids(topo).items():
        topology.add_switch(name, device_id)
    attached: dict[str, list[tuple[int, Port, dict[str, Any], str]]] = {h: [] for h in topo.hosts()}
    for info in links:
        ends = {n: Port(info[f"node{n}"], info[f"port{n}"]) for n in "12"}
        ports = [topology.add_port(*end) for end in ends.values() if topo.isSwitch(end.switch)]
        if len(ports) == 2:
            topology.join(*ports, shape=mininet_shape(*map(info.get, _SHAPE)))
            continue
        side = "2" if topo.isSwitch(ends["1"].switch) else "1"
        if not ports:
            raise TcamlabError(f"a link of host {ends[side].switch} must lead to a switch")
        attached[ends[side].switch].append((ends[side].number, ports[0], info, side))
    ignored = {key for info in links for key in info} - _LINK_OPTIONS
    ignored |= {key for name in topo.switches() for key in topo.nodeInfo(name)} - _SWITCH_OPTIONS
    for name, nics in attached.items():
        if not nics:
            raise TcamlabError(f"host {name} has no link")
        options = dict(topo.nodeInfo(name))
        ignored |= options.keys() & _UNSAFE_HOST_OPTIONS
        _add_host(
            topology,
            name,
            {k: v for k, v in options.items() if k not in _UNSAFE_HOST_OPTIONS},
            nics,
        )
    if ignored:
        log.warning(
            "warning: %s: these options have no effect here: %s", source, ", ".join(sorted(ignored))
        )
    return topology


def _device_ids(topo: Any) -> dict[str, int]:
    """Return each switch's device id: its dpid, or as in Mininet, the first number in its name.

    If those ids are missing or clash, the switches without a dpid are numbered from 1.
    """
    given = {}
    for name in topo.switches():
        dpid, number = topo.nodeInfo(name).get("dpid"), re.search(r"\d{1,18}", name)
        try:
            given[name] = int(str(dpid).replace(":", ""), 16) if dpid else number and int(number[0])
        except ValueError:
            raise TcamlabError(f"{name}'s dpid is not hexadecimal: {dpid!r}") from None
    chosen = [value for name, value in given.items() if topo.nodeInfo(name).get("dpid")]
    is_usable = None not in given.values() and len(set(given.values())) == len(given)
    free = (number for number in range(1, 2 * len(given) + 1) if number not in chosen)
    return {
        name: int(value or 0) if is_usable or topo.nodeInfo(name).get("dpid") else next(free)
        for name, value in given.items()
    }


def _add_host(
    topology: Topology,
    name: str,
    options: dict[str, Any],
    nics: list[tuple[int, Port, dict[str, Any], str]],
) -> None:
    ip, mac = options.pop("ip", None), options.pop("mac", None)
    for place, (_, port, info, side) in enumerate(sorted(nics, key=lambda nic: nic[0])):
        own_ip, own_mac = (info.get(f"params{side}") or {}).get("ip"), info.get(f"addr{side}")
        shape, interface = mininet_shape(*map(info.get, _SHAPE)), info.get(f"intfName{side}") or ""
        if place:
            topology.add_nic(name, port, shape, interface, own_ip, own_mac)
        else:
            spec = topology.plug_host(port, name).addressed(ip or own_ip, mac or own_mac)
            topology.hosts[name] = spec._replace(shape=shape, interface=interface)
    if isinstance(kind := options.get("cls"), type) and issubclass(kind, CPULimitedHost):
        log.warning("warning: %s runs with no limit on its processor time", name)
        del options["cls"]
    if options:
        topology.host_options[name] = options
