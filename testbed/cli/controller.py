"""`tcamlab controller`: our controller alone, on switches that are already running."""

import asyncio
import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from tcamlab.controller import ControllerOptions, Port
from tcamlab.controller.controller import Controller
from tcamlab.controller.switch.connection import Switch
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.textfile import read_json
from tcamlab.core.model.profile import Profile, load_profile
from tcamlab.core.p4runtime.client import find_device
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.core.p4runtime.tls import Tls
from tcamlab.testbed.backends import dilation
from tcamlab.testbed.cli import flags
from tcamlab.testbed.cli.controller_flags import controller_flags, take_controller_options
from tcamlab.testbed.network.external_controller import (
    DILATION_VARIABLE,
    FORMAT,
    NETWORK_VARIABLE,
    PROFILES_VARIABLE,
)
from tcamlab.testbed.network.options import STATED_MS
from tcamlab.testbed.topo.model import MAX_SWITCHES

_SWITCH = re.compile(r"(?:([\w.-]+)=)?(unix:[^@]+|[^@\s=]+:\d+)(?:@(\d{1,19})(?:-(\d{1,19}))?)?")
Wanted = tuple[str | None, str, int | None]
Links = list[tuple[Port, Port | None]]


@click.command("controller")
@click.argument("switches", nargs=-1, metavar="[NAME=]ADDRESS[@DEVICE[-LAST]]...")
@flags.profile
@flags.tcam_size
@flags.tls
@controller_flags
def command(switches: tuple[str, ...], profile: str, tcam_size: int | None, **given: Any) -> None:
    """Run the controller alone, on switches that are already running. LLDP finds their links.

    Switches are named s1, s2 and so on. With no device id, the switch's place in the list is
    tried, then 1, then 0. As a scenario's controller_command it needs no switches: it reads them,
    their links and their profiles from the scenario.
    """
    tls = flags.take_tls(given)
    options, hardware = take_controller_options(given), load_profile(profile)
    if "proxy" in options.mazu:
        raise TcamlabError("mazu proxy needs a cable to each switch, which only `tcamlab run` lays")
    described = _described()
    listed = [(n, s["address"], s["device_id"]) for n, s in described.get("switches", {}).items()]
    if not (wanted := [each for text in switches for each in _parse(text)] or listed):
        raise TcamlabError("name at least one switch, such as 127.0.0.1:9559")
    by_address = {address: name for name, address, _ in listed}
    profiles, links = {}, None
    if listed and sorted(address for _, address, _ in wanted) == sorted(by_address):
        ours = {by_address[a]: name or f"s{n}" for n, (name, a, _) in enumerate(wanted, 1)}
        links = _links(described, ours)
        if click.get_current_context().get_parameter_source("profile") is ParameterSource.DEFAULT:
            named = json.loads(os.environ.get(PROFILES_VARIABLE, "{}"))
            profiles = {ours[name]: load_profile(each) for name, each in named.items()}

    def profile_of(name: str) -> Profile:
        found = profiles.get(name, hardware)
        return found.with_entries(tcam_size) if tcam_size else found

    if (factor := float(dilation.parse(os.environ.get(DILATION_VARIABLE, 1)))) > 1:
        costs = {k: v for k, v in STATED_MS.items() if k in ControllerOptions.model_fields}
        options = options.model_copy(update=costs | options.model_dump(exclude_unset=True))
    run_live(_run(wanted, options, profile_of, links, tls), factor)


def _described() -> dict[str, Any]:
    path = os.environ.get(NETWORK_VARIABLE)
    described: dict[str, Any] = read_json(Path(path)) if path else {}
    if path and described.get("format") != FORMAT:
        raise TcamlabError(f"{path}, which {NETWORK_VARIABLE} names, is not of format {FORMAT}")
    return described


def _links(described: dict[str, Any], names: dict[str, str]) -> Links:
    links: Links = [(Port(names[a], m), Port(names[b], n)) for a, m, b, n in described["links"]]
    return links + [
        (Port(names[h["switch"]], h["port"]), None) for h in described["hosts"].values()
    ]


def _parse(text: str) -> Iterator[Wanted]:
    if (found := _SWITCH.fullmatch(text)) is None:
        raise TcamlabError(f"a switch is like 127.0.0.1:9559 or s1=127.0.0.1:9559@1, not {text!r}")
    name, address, first, last = found.groups()
    if last is None:
        yield name, address, int(first) if first else None
    elif name or not 0 <= int(last) - int(first) < MAX_SWITCHES:
        raise TcamlabError(f"{text}: a range takes no name, and 1 to {MAX_SWITCHES} devices")
    else:
        yield from ((None, address, number) for number in range(int(first), int(last) + 1))


async def _run(
    wanted: Sequence[Wanted],
    options: ControllerOptions,
    profile_of: Callable[[str], Profile],
    links: Links | None,
    tls: Tls | None,
) -> None:
    async with AsyncExitStack() as stack:
        switches: dict[str, Switch] = {}
        for place, (given_name, address, device_id) in enumerate(wanted, 1):
            name, device = given_name or f"s{place}", GrpcDevice(address, tls)
            stack.push_async_callback(device.close)
            if name in switches:
                raise TcamlabError(f"two switches are named {name}")
            if (
                device_id is None
                and (device_id := await find_device(device, (place, 1, 0))) is None
            ):
                raise TcamlabError(f"say which device is meant at {address}, as {address}@7")
            switches[name] = Switch(name, device, device_id, profile_of(name))
        await stack.enter_async_context(Controller(list(switches.values()), options, links))
        click.echo(f"controlling {len(switches)} switches")
        await asyncio.Event().wait()
