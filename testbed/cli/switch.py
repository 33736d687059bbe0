from typing import Any

import click

from tcamlab.agent.live import SwitchOptions, running_switch
from tcamlab.agent.targets import bmv2
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.model.profile import load_profile
from tcamlab.core.program import CPU_PORT, LAST_PORT
from tcamlab.testbed import dilation
from tcamlab.testbed.cli import flags


@click.command("switch")
@click.option("--listen", default="127.0.0.1:9559", metavar="ADDRESS", help="Where to serve.")
@click.option("--device-id", type=click.IntRange(0, 2**64 - 1), default=1)
@flags.profile
@flags.tcam_size
@flags.target
@click.option("--cpu-port", type=click.IntRange(0, LAST_PORT), default=CPU_PORT)
@click.option(
    "-i", "--interface", multiple=True, metavar="PORT@IFACE", help="Attach a port. Needs root."
)
@flags.shadow
@flags.tcam_tables
@click.option(
    "--upstream",
    metavar="ADDRESS",
    help="Stand in front of this running P4Runtime switch, and take over its program and entries.",
)
@click.option("--allow-remote", is_flag=True, help="Let --listen be an address beyond loopback.")
@flags.tls
@flags.pcap
@flags.seed
@flags.dilate("1")
@click.option("--stamp", "stamped", is_flag=True, hidden=True)
@click.option("--namespace", type=int, hidden=True)
def command(profile: str, tcam_size: int | None, interface: tuple[str, ...], **given: Any) -> None:
    """Run one switch alone. It waits for a client to send it a program."""
    hardware = load_profile(profile)
    if tcam_size:
        hardware = hardware.with_entries(tcam_size)
    interfaces = flags.interfaces(interface, "PORT", LAST_PORT)
    tls = flags.take_tls(given)
    factor = dilation.choose(given.pop("dilate"), bmv2.choose_target(given["target"]))
    if factor > 1:
        click.echo(f"dilation: {factor:g}; {dilation.NOT_SLOWED}", err=True)
    run_live(
        _serve(SwitchOptions(profile=hardware, interfaces=interfaces, tls=tls, **given)), factor
    )


async def _serve(options: SwitchOptions) -> None:
    async with running_switch(options) as switch:
        click.echo(
            f"device {options.device_id}, target {switch.target}, profile {options.profile.name}, "
            f"listening on {switch.address}"
        )
        raise await switch.failure
