"""`tcamlab switch`: one switch alone, on real interfaces or in front of another switch."""

from typing import Any

import click

from tcamlab.agent.live import SwitchOptions
from tcamlab.agent.spec import SwitchSpec
from tcamlab.agent.targets import bmv2
from tcamlab.agent.targets.queues import QueueSpec
from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.profile import load_profile
from tcamlab.core.ports import CPU_PORT, LAST_PORT
from tcamlab.testbed.backends import dilation
from tcamlab.testbed.backends.live.serve import run_switch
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
@flags.kept_for_old_scripts(
    stamp=bool, queue_commands=bool, quiet=bool, in_network=bool, name=str, taken=str, namespace=int
)
def command(**given: Any) -> None:
    """Run one switch alone. It waits for a client to send it a program."""
    options = SwitchOptions(
        spec=_spec(given),
        listen=given["listen"],
        target=given["target"],
        interfaces=flags.interfaces(given["interface"], "PORT", LAST_PORT),
        namespace=given["namespace"],
        pcap=given["pcap"],
        trace=given["trace"],
        upstream=given["upstream"],
        stamped=given["stamp"],
        allow_remote=given["allow_remote"],
        tls=flags.take_tls(given),
    )
    factor = dilation.choose(given["dilate"], bmv2.choose_target(given["target"]))
    if factor > 1:
        click.echo(f"dilation: {factor:g}; {dilation.NOT_SLOWED}", err=True)
    run_switch(options, factor, describes_programs=not given["quiet"])


def _spec(given: dict[str, Any]) -> SwitchSpec:
    profile = load_profile(given["profile"])
    return SwitchSpec(
        name=given["name"] or f"s{given['device_id']}",
        profile=profile.with_entries(given["tcam_size"]) if given["tcam_size"] else profile,
        device_id=given["device_id"],
        cpu_port=given["cpu_port"],
        seed=given["seed"],
        shadow=given["shadow"],
        tcam_tables=given["tcam_tables"],
        queues=QueueSpec(
            _rates(given["port_rate"]), given["priority_queues"] or 1, given["queue_commands"]
        ),
        in_network=given["in_network"],
        taken=given["taken"] or "",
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
