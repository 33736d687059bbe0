import asyncio
import re
from collections.abc import Iterator
from contextlib import AsyncExitStack
from typing import Any

import click

from tcamlab.controller import ControllerOptions
from tcamlab.controller.controller import Controller
from tcamlab.controller.switch.connection import Switch
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.profile import Profile, load_profile
from tcamlab.core.p4runtime.client import find_device
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.core.p4runtime.tls import Tls
from tcamlab.testbed.cli import flags
from tcamlab.testbed.cli.controller_flags import controller_flags, take_controller_options
from tcamlab.testbed.topo.model import MAX_SWITCHES

_SWITCH = re.compile(r"(?:([\w.-]+)=)?(unix:[^@]+|[^@\s=]+:\d+)(?:@(\d{1,19})(?:-(\d{1,19}))?)?")
Wanted = tuple[str | None, str, int | None]


@click.command("controller")
@click.argument("switches", nargs=-1, required=True, metavar="[NAME=]ADDRESS[@DEVICE[-LAST]]...")
@flags.profile
@flags.tcam_size
@flags.tls
@controller_flags
def command(switches: tuple[str, ...], profile: str, tcam_size: int | None, **given: Any) -> None:
    """Run the controller alone, on switches that are already running. LLDP finds their links.

    Switches are named s1, s2 and so on. With no device id, the switch's place in the list is
    tried, then 1, then 0.
    """
    tls = flags.take_tls(given)
    options, hardware = take_controller_options(given), load_profile(profile)
    if "proxy" in options.mazu:
        raise TcamlabError("mazu proxy needs a cable to each switch, which only `tcamlab run` lays")
    wanted = [each for text in switches for each in _parse(text)]
    run_live(
        _run(wanted, options, hardware.with_entries(tcam_size) if tcam_size else hardware, tls)
    )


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
    wanted: list[Wanted], options: ControllerOptions, profile: Profile, tls: Tls | None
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
            switches[name] = Switch(name, device, device_id, profile)
        await stack.enter_async_context(Controller(list(switches.values()), options))
        click.echo(f"controlling {len(switches)} switches")
        await asyncio.Event().wait()
