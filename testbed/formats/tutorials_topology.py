"""Reading the P4 tutorials' topology.json, in its current format and the one before 2019."""

import re
from typing import Annotated, Any

from pydantic import Field

from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.jsonfile import JsonFile
from tcamlab.core.files.settings import Settings
from tcamlab.core.p4runtime.extras import MAX_PRIORITIES
from tcamlab.core.ports import CPU_PORT, LAST_PORT
from tcamlab.testbed.topo.model import LinkShaping, SwitchSetup, Topology, natural_key, parse_shape

_FIRST_GRPC_PORT = 50051


class _Host(Settings):
    ip: str | None = None
    mac: str | None = None
    commands: tuple[str, ...] = ()


class _Switch(Settings):
    runtime_json: str | None = None
    program: str | None = None
    cpu_port: Annotated[int, Field(ge=0, le=LAST_PORT)] = CPU_PORT
    cli_input: str | None = None
    priority_queues: Annotated[int, Field(ge=1, le=MAX_PRIORITIES)] = 1


class _File(Settings):
    hosts: dict[str, _Host]
    switches: dict[str, _Switch]
    links: list[Annotated[list[Any], Field(min_length=2, max_length=4)]]


def read_tutorial(source: JsonFile) -> Topology:
    """Return the topology of a tutorial's topology.json, with each switch's setup."""
    hosts = source.document.get("hosts")
    if is_old := isinstance(hosts, list):
        source.document["hosts"] = {str(name): {} for name in hosts}
    file, topology = source.check(_File), Topology(base_port=_FIRST_GRPC_PORT)
    for device_id, name in enumerate(sorted(file.switches, key=natural_key)):
        switch = file.switches[name]
        with source.at("switches", name):
            topology.add_switch(name, device_id)
        topology.setups[name] = SwitchSetup(
            source.path.parent,
            switch.runtime_json,
            switch.program,
            switch.cpu_port,
            switch.cli_input,
            switch.priority_queues,
        )
    links = list(enumerate(file.links))
    if is_old:  # the old format numbers ports by the links' names, host links first
        links.sort(
            key=lambda x: (_is_between_switches(x[1], file), "".join(sorted(map(str, x[1][:2]))))
        )
    attached: dict[str, list[tuple[Port, LinkShaping]]] = {name: [] for name in file.hosts}
    for number, (a, b, *rest) in links:
        with source.at("links", number):
            shape = parse_shape(*rest)
            host, other = (b, a) if str(b) in file.hosts else (a, b)
            if str(host) in file.hosts:
                attached[host].append((topology.add_port(*_end(other, topology)), shape))
            else:
                ends = (topology.add_port(*_end(end, topology)) for end in (a, b))
                topology.join(*ends, shape=shape)
    for name, given in file.hosts.items():
        with source.at("hosts", name):
            _add_host(topology, name, given, attached[name])
            if is_old:
                _address_by_name(topology, name)
    return topology


def _is_between_switches(link: list[Any], file: _File) -> bool:
    return not any(str(end) in file.hosts for end in link[:2])


def _end(end: object, topology: Topology) -> tuple[str, int | None]:
    if str(end) in topology.switches:
        return str(end), None
    if (found := re.fullmatch(r"(.+)-p(\d{1,3})", str(end))) is None:
        raise TcamlabError(f"{end!r} is no host, switch or switch's port, such as s1-p3")
    return found[1], int(found[2])


def _add_host(
    topology: Topology, name: str, given: _Host, links: list[tuple[Port, LinkShaping]]
) -> None:
    if not links:
        raise TcamlabError("it has no link")
    (port, shape), *others = links
    spec = topology.plug_host(port, name).addressed(given.ip, given.mac)
    topology.hosts[name] = spec._replace(shape=shape, interface="eth0", commands=given.commands)
    for number, (port, shape) in enumerate(others, 1):
        topology.add_nic(name, port, shape, f"eth{number}")


def _address_by_name(topology: Topology, name: str) -> None:
    """Address a host as the old format does: host N on switch S is 10.0.S.N.

    Its gateway is 10.0.N.254, which the switch stands for.
    """
    host = topology.hosts[name]
    numbers = [re.fullmatch(r"[a-z](\d{1,3})", each) for each in (host.port.switch, name)]
    if not (numbers[0] and numbers[1]):
        raise TcamlabError("where hosts are a list, nodes are named like h1 and s1")
    s, n = int(numbers[0][1]), int(numbers[1][1])
    gateway = f"10.0.{n}.254"
    topology.hosts[name] = host.addressed(
        f"10.0.{s}.{n}/24", f"00:00:00:00:{s:02x}:{n:02x}"
    )._replace(
        interface="", gateway=gateway, neighbours=((gateway, f"00:00:00:01:{s:02x}:{n:02x}"),)
    )
