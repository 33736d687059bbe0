import signal
from functools import lru_cache
from typing import Any

import click

from tcamlab.agent.live import SwitchOptions, running_switch
from tcamlab.agent.targets import bmv2
from tcamlab.agent.targets.queues import QueueSpec
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.profile import load_profile
from tcamlab.core.program import CPU_PORT, LAST_PORT
from tcamlab.testbed.backends import dilation
from tcamlab.testbed.cli import flags
from tcamlab.testbed.network.table_models import modelling
from tcamlab.testbed.results.terminal import say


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
@click.option(
    "--port-rate",
    multiple=True,
    metavar="PORT=MBPS",
    help="Queue packets for a port, at this rate.",
)
@flags.priority_queues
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
@flags.trace
@flags.seed
@flags.dilate("1")
@click.option("--stamp", "stamped", is_flag=True, hidden=True)
@click.option("--queue-commands", is_flag=True, hidden=True)
@click.option("--quiet", is_flag=True, hidden=True)
@click.option("--in-network", is_flag=True, hidden=True)
@click.option("--name", default="", hidden=True)
@click.option("--taken", default="", hidden=True)
@click.option("--namespace", type=int, hidden=True)
def command(profile: str, tcam_size: int | None, interface: tuple[str, ...], **given: Any) -> None:
    """Run one switch alone. It waits for a client to send it a program."""
    hardware = load_profile(profile)
    if tcam_size:
        hardware = hardware.with_entries(tcam_size)
    interfaces = flags.interfaces(interface, "PORT", LAST_PORT)
    tls, rates = flags.take_tls(given), _rates(given.pop("port_rate"))
    given["queues"] = QueueSpec(
        rates, given.pop("priority_queues") or 1, given.pop("queue_commands")
    )
    is_quiet, tell = given.pop("quiet"), lru_cache(maxsize=1)(say)  # a reload says nothing new
    given["on_program"] = lambda stats: (
        None if is_quiet else tell(*modelling({"the program": stats}))
    )
    factor = dilation.choose(given.pop("dilate"), bmv2.choose_target(given["target"]))
    if factor > 1:
        click.echo(f"dilation: {factor:g}; {dilation.NOT_SLOWED}", err=True)
    run_live(
        _serve(SwitchOptions(profile=hardware, interfaces=interfaces, tls=tls, **given)), factor
    )


def _rates(given: tuple[str, ...]) -> dict[int, float]:
    rates = {}
    for port, rate in flags.pairs(given, "--port-rate", "PORT=MBPS").items():
        if not port.isdecimal() or int(port) > LAST_PORT:
            raise TcamlabError(f"--port-rate takes a port from 0 to {LAST_PORT}, not {port!r}")
        try:
            rates[int(port)] = float(rate)
        except ValueError:
            rates[int(port)] = 0
        if not rates[int(port)] > 0:
            raise TcamlabError(f"--port-rate takes Mbit/s above 0, not {rate!r}")
    return rates


async def _serve(options: SwitchOptions) -> None:
    async with running_switch(options) as switch:
        click.echo(
            f"device {options.device_id}, target {switch.target}, profile {options.profile.name}, "
            f"listening on {switch.address}"
        )
        failure = await switch.failure
        # A testbed that sees the switch go asks it to end, and would cut short its account of why.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise failure
