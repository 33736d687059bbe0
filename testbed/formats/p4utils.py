"""Reading a p4-utils project's p4app.json as a topology."""

import logging
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Interface
from itertools import count
from typing import Annotated, Any, Literal

from pydantic import Field

from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.files.jsonfile import JsonFile
from tcamlab.core.files.settings import Settings
from tcamlab.core.p4runtime.extras import MAX_PRIORITIES
from tcamlab.core.ports import LAST_PORT
from tcamlab.testbed.formats.p4utils_addressing import AddressPlan, LinkEnd, PlannedLink
from tcamlab.testbed.topo.model import (
    CompilerOptions,
    Project,
    SwitchSetup,
    Topology,
    checked_mac,
    mininet_shape,
    natural_key,
)

log = logging.getLogger(__name__)

CPU_BRIDGE = "sw-cpu"
"""The bridge that p4-utils cables each CPU interface to. Its name decides that port's number."""
_FIRST_GRPC_PORT, _FIRST_THRIFT_PORT = 9559, 9090
_SHAPE = ("delay", "bw", "jitter", "loss")
_END_OPTIONS = {
    f"{key}{n}" for key in ("port", "addr", "params", "sw_ip", "intfName") for n in "12"
}
_IGNORED = ("pcap_dump", "enable_log", "host_node", "mininet_module", "tasks_file", "topo_module")
TcpPort = Annotated[int, Field(ge=1, le=65535)]


class _Host(Settings):
    ip: str | None = None
    mac: str | None = None
    defaultRoute: str | None = None
    gw: str | None = None
    commands: tuple[str, ...] = ()


class _Switch(Settings):
    p4_src: str | None = None
    program: str | None = None
    cli_input: str | None = None
    cpu_port: bool = False
    priority_queues_num: Annotated[int, Field(ge=1, le=MAX_PRIORITIES)] = 1
    device_id: Annotated[int, Field(ge=0, lt=2**64)] | None = None
    grpc_port: TcpPort | None = None
    thrift_port: TcpPort | None = None
    switch_node: dict[str, Any] | None = None


class _Network(Settings):
    assignment_strategy: Literal["l2", "l3", "mixed", "manual"] | None = None
    default: dict[str, Any] = Field(default_factory=dict)
    auto_arp_tables: bool = True
    auto_gw_arp: bool = True
    hosts: dict[str, _Host] = Field(default_factory=dict)
    switches: dict[str, _Switch]
    routers: dict[str, Any] = Field(default_factory=dict)
    links: list[Annotated[list[Any], Field(min_length=2, max_length=3)]] = Field(
        default_factory=list
    )


class _Script(Settings):
    cmd: str
    reboot_run: bool = False


class _File(Settings):
    topology: _Network
    p4_src: str | None = None
    program: str | None = None
    exec_scripts: tuple[_Script, ...] = ()
    switch_node: dict[str, Any] | None = None
    compiler_module: dict[str, Any] | None = None
    options: str = ""
    # Accepted and ignored: these configure parts of p4-utils that we replace.
    cli: Any = None
    switch: Any = None
    compiler: Any = None
    switch_cli: Any = None
    client_module: Any = None
    controller_module: Any = None
    topodb_module: Any = None
    router_node: Any = None
    pcap_dump: Any = None
    enable_log: Any = None
    host_node: Any = None
    mininet_module: Any = None
    tasks_file: Any = None
    topo_module: Any = None


def read_p4app(source: JsonFile) -> Topology:
    """Return the topology of a p4app.json, with its switches' setups and its project."""
    return _Reader(source, source.check(_File)).read()


@dataclass
class _Reader:
    """Builds a `Topology` from a p4app.json whose keys have been checked."""

    source: JsonFile
    file: _File

    def read(self) -> Topology:
        file, network, topology = self.file, self.file.topology, Topology()
        if network.routers:
            with self.source.at("topology", "routers"):
                raise TcamlabError("FRRouting's routers cannot run here")
        if ignored := [key for key in _IGNORED if getattr(file, key)]:
            hint = "; --pcap DIR records the ports" if "pcap_dump" in ignored else ""
            log.warning(
                "warning: %s: no effect here: %s%s", self.source.path, ", ".join(ignored), hint
            )
        self._add_switches(topology)
        plan = AddressPlan(self._links(), topology.switches)
        with self.source.at("topology", "assignment_strategy"):
            plan.assign(network.assignment_strategy)
        self._cable(plan, topology)
        self._fill_arp_tables(plan, topology)
        with self.source.at("compiler_module" if file.compiler_module else "options"):
            compiling = self._compiling()
        thrift = _numbered(
            {n: s.thrift_port for n, s in network.switches.items()}, _FIRST_THRIFT_PORT
        )
        scripts = tuple(script.cmd for script in file.exec_scripts)
        links = [link.describe() for link in plan.links if not link.is_to(CPU_BRIDGE)]
        topology.project = Project(self.source.path.parent, compiling, scripts, thrift, links)
        return topology

    def _add_switches(self, topology: Topology) -> None:
        file, switches = self.file, self.file.topology.switches
        ids = _numbered({name: each.device_id for name, each in switches.items()}, 1)
        ports = _numbered(
            {name: each.grpc_port for name, each in switches.items()}, _FIRST_GRPC_PORT
        )
        for name, device_id in ids.items():
            switch = switches[name]
            with self.source.at("topology", "switches", name):
                if (switch.switch_node or file.switch_node or {}).get("object_name") == "Tofino":
                    raise TcamlabError("a Tofino's program cannot run here: ours are v1model")
                topology.add_switch(name, device_id)
            topology.setups[name] = SwitchSetup(
                self.source.path.parent,
                program=self._in_project(
                    switch.p4_src or switch.program or file.p4_src or file.program
                ),
                cli_input=self._in_project(switch.cli_input),
                priorities=switch.priority_queues_num,
                grpc_port=ports[name],
            )

    def _in_project(self, name: str | None) -> str | None:
        """Return a path under the project's folder, which is where p4-utils is run."""
        return name and str(self.source.path.parent / name)

    def _links(self) -> list[PlannedLink]:
        network, links = self.file.topology, []
        default = {k: v for k, v in network.default.items() if not k.startswith("auto_")}
        for number, (a, b, *given) in enumerate(network.links):
            with self.source.at("topology", "links", number):
                if given and not isinstance(given[0], dict):
                    raise TcamlabError("a link's third item is an object of options")
                options = default | (given[0] if given else {})
                ends = self._end(a, options, "1"), self._end(b, options, "2")
                if all(end.is_host for end in ends):
                    raise TcamlabError("a host's link must lead to a switch")
                rest = {key: value for key, value in options.items() if key not in _END_OPTIONS}
                links.append(
                    PlannedLink(ends, mininet_shape(*map(options.get, _SHAPE)), rest, number)
                )
        if ignored := {key for link in links for key in link.options} - {*_SHAPE, "weight"}:
            message = "warning: %s: these link options only go into topology.json: %s"
            log.warning(message, self.source.path, ", ".join(sorted(ignored)))
        for name, switch in network.switches.items():
            if switch.cpu_port:
                links.append(PlannedLink((LinkEnd(name), LinkEnd(CPU_BRIDGE))))
        return links

    def _end(self, name: object, options: dict[str, Any], side: str) -> LinkEnd:
        network, name = self.file.topology, str(name)
        if name not in network.hosts and name not in network.switches:
            raise TcamlabError(unknown("node", name, [*network.hosts, *network.switches]))
        host, port, params = (
            network.hosts.get(name),
            options.get(f"port{side}"),
            options.get(f"params{side}"),
        )
        if port is not None and not (isinstance(port, int) and 0 <= port <= LAST_PORT):
            raise TcamlabError(f"port{side} is a number from 0 to {LAST_PORT}, not {port!r}")
        ip = params.get("ip") if host and isinstance(params, dict) else options.get(f"sw_ip{side}")
        mac, interface = options.get(f"addr{side}"), options.get(f"intfName{side}")
        end = LinkEnd(name, host is not None, port, ip and _address(ip), mac and checked_mac(mac))
        if host:
            end.interface = str(interface or "")
            end.fallback = host.ip and _address(host.ip), host.mac and checked_mac(host.mac)
        return end

    def _cable(self, plan: AddressPlan, topology: Topology) -> None:
        for link in plan.links:
            keys = ("links", link.number) if link.number is not None else ("switches",)
            with self.source.at("topology", *keys):
                on_switches = [end for end in link.ends if end.node in topology.switches]
                ports = [topology.add_port(end.node, end.port) for end in on_switches]
                topology.port_macs |= {
                    p: end.mac for p, end in zip(ports, on_switches, strict=True) if end.mac
                }
                if link.is_to(CPU_BRIDGE):
                    topology.cpu_interfaces.append(ports[0])
                elif len(ports) == 2:
                    topology.join(*ports, shape=link.shape)
        for name in sorted(self.file.topology.hosts, key=natural_key):
            with self.source.at("topology", "hosts", name):
                self._add_host(name, plan, topology)

    def _add_host(self, name: str, plan: AddressPlan, topology: Topology) -> None:
        given, nics = self.file.topology.hosts[name], plan.of_host(name)
        if not nics:
            raise TcamlabError("it has no link")
        for place, (end, far, link) in enumerate(nics):
            port, interface = Port(far.node, far.port or 0), end.interface_name
            if place:
                topology.add_nic(name, port, link.shape, interface, str(end.ip), end.mac)
                continue
            route = (given.defaultRoute or given.gw or "").split()
            gateway = end.gateway or (
                str(_address(route[-1]).ip) if route and "dev" not in route[-2:] else None
            )
            commands = (
                [f"ip route add default {shlex.join(route)}"] if route and not gateway else []
            )
            spec = topology.plug_host(port, name).addressed(str(end.ip), end.mac)
            topology.hosts[name] = spec._replace(
                shape=link.shape,
                interface=interface,
                gateway=gateway,
                commands=(*commands, *given.commands),
            )

    def _fill_arp_tables(self, plan: AddressPlan, topology: Topology) -> None:
        network = self.file.topology
        has_gateways = network.default.get("auto_gw_arp", network.auto_gw_arp)
        has_neighbours = network.default.get("auto_arp_tables", network.auto_arp_tables)
        ends = [end for link in plan.links for end in link.ends if end.ip]
        macs = {str(end.ip.ip): end.mac or "" for end in ends if end.ip}
        subnets: dict[object, list[LinkEnd]] = {}
        for end in filter(lambda each: each.is_host and has_neighbours, ends):
            subnets.setdefault(end.ip and end.ip.network, []).append(end)
        for name, host in topology.hosts.items():
            subnet = subnets.get(IPv4Interface(f"{host.ip}/{host.prefix_length}").network, ())
            wanted = [str(end.ip.ip) for end in subnet if end.ip and end.node != name]
            wanted += (
                [host.gateway] if has_gateways and host.gateway in macs and host.gateway else []
            )
            neighbours = tuple((ip, macs[ip]) for ip in dict.fromkeys(wanted))
            topology.hosts[name] = host._replace(neighbours=neighbours)

    def _compiling(self) -> CompilerOptions:
        """Parse p4c's -I, -D and --std from the file's compiler options."""
        module = (self.file.compiler_module or {}).get("options")
        text = module.get("opts", "") if isinstance(module, dict) else self.file.options
        try:
            words = iter(shlex.split(str(text)))
        except ValueError as error:
            raise TcamlabError(f"p4c's options cannot be read: {error}") from None
        found: dict[str, list[str]] = {"-I": [], "-D": [], "--std": []}
        for word in words:
            for flag in (each for each in found if word.startswith(each)):
                found[flag].append(word.removeprefix(flag).removeprefix("=") or next(words, ""))
        includes = tuple(self.source.path.parent / each for each in found["-I"])
        return CompilerOptions(includes, tuple(found["-D"]), is_p4_14="p4-14" in found["--std"])


def _numbered(given: dict[str, int | None], first: int) -> dict[str, int]:
    """Give each name that has no number the lowest free one from `first`, in order of name."""
    taken = set(given.values())
    free: Iterator[int] = (number for number in count(first) if number not in taken)
    return {
        name: next(free) if (number := given[name]) is None else number
        for name in sorted(given, key=natural_key)
    }


def _address(text: object) -> IPv4Interface:
    try:
        return IPv4Interface(f"{IPv4Address(text)}/8" if "/" not in str(text) else text)
    except ValueError:
        raise TcamlabError(f"{text!r} is not an IPv4 address") from None
