"""The topology.json of the P4 tutorials."""

import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.settings import Settings
from tcamlab.core.files.textfile import read_json
from tcamlab.core.program import CPU_PORT
from tcamlab.testbed.topo.model import SwitchSetup, Topology, parse_shape

_FIRST_GRPC_PORT = 50051
_NOT_HONOURED = {
    "cli_input": "its commands are for BMv2's Thrift interface; put the entries in a runtime_json",
    "priority_queues": "neither target is run with priority queues",
}


class _Host(Settings):
    ip: str | None = None
    mac: str | None = None
    commands: tuple[str, ...] = ()


class _Switch(Settings):
    runtime_json: str | None = None
    program: str | None = None
    cpu_port: Annotated[int, Field(ge=0, le=510)] = CPU_PORT
    cli_input: Any = None
    priority_queues: Any = None


class _File(Settings):
    hosts: dict[str, _Host]
    switches: dict[str, _Switch]
    links: list[Annotated[list[Any], Field(min_length=2, max_length=4)]]


def read_tutorial(path: Path) -> Topology:
    file = _File.check(read_json(path), str(path))
    topology, attached, where = Topology(base_port=_FIRST_GRPC_PORT), {}, "switches"
    try:
        for device_id, name in enumerate(sorted(file.switches, key=_natural)):
            where, switch = f"switches.{name}", file.switches[name]
            for key in sorted(switch.model_fields_set & _NOT_HONOURED.keys()):
                raise TcamlabError(f"cannot honour {key}: {_NOT_HONOURED[key]}")
            topology.add_switch(name, device_id)
            setup = SwitchSetup(path.parent, switch.runtime_json, switch.program, switch.cpu_port)
            topology.setups[name] = setup
        for number, (a, b, *rest) in enumerate(file.links):
            where, shape = f"links[{number}]", parse_shape(*rest)
            host, other = (b, a) if str(b) in file.hosts else (a, b)
            if str(host) not in file.hosts:
                topology.add_link(_port(a), _port(b), shape)
            elif host in attached:
                raise TcamlabError(f"host {host} has two links")
            else:
                attached[host] = _port(other), shape
        for name, given in file.hosts.items():
            where = f"hosts.{name}"
            if name not in attached:
                raise TcamlabError("it has no link")
            spec = topology.add_host(attached[name][0], name).addressed(given.ip, given.mac)
            topology.hosts[name] = spec._replace(
                shape=attached[name][1], interface="eth0", commands=given.commands
            )
    except TcamlabError as error:
        raise TcamlabError(f"{path}: {where}: {error}") from None
    return topology


def _port(end: object) -> Port:
    if (found := re.fullmatch(r"(.+)-p(\d{1,3})", str(end))) is None:
        raise TcamlabError(f"{end!r} is neither a host nor a switch's port, such as s1-p3")
    return Port(found[1], int(found[2]))


def _natural(name: str) -> list[str]:
    """Mininet's order, in which the tutorials number their switches."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
