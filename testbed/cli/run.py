"""`tcamlab run`: a live network, with Mininet's prompt."""

import logging
from pathlib import Path
from typing import Any

import click

from tcamlab.agent.targets import bmv2
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.backends.background import BackgroundNetwork
from tcamlab.testbed.backends.dilation import NOT_SLOWED
from tcamlab.testbed.backends.live.network import LiveNetwork
from tcamlab.testbed.backends.mode import RunMode
from tcamlab.testbed.cli import flags
from tcamlab.testbed.cli.controller_flags import controller_flags, take_controller_options
from tcamlab.testbed.cli.prompt.prompt import Prompt
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.network.table_models import describe_table_models
from tcamlab.testbed.results.terminal import show, table

log = logging.getLogger(__name__)


@click.command("run")
@click.option(
    "--topo",
    default="linear:3",
    metavar="SPEC",
    help="A shape, a file or a topohub name: see docs/topologies.md.",
)
@click.option(
    "--program", type=click.Path(path_type=Path), help="Your own P4 source, or p4c's JSON for it."
)
@click.option("--p4info", type=click.Path(path_type=Path), help="Its P4Info, if not beside it.")
@click.option(
    "-I", "--include", "includes", multiple=True, metavar="DIR", help="For p4c: include from here."
)
@click.option(
    "-D", "--define", "defines", multiple=True, metavar="NAME[=VALUE]", help="For p4c: a macro."
)
@click.option("--cpu-port", type=int, help="Your program's CPU port.  [default: 255]")
@click.option(
    "--device-id", multiple=True, metavar="[SWITCH=]ID", help="Every switch's device id, or one's."
)
@flags.priority_queues
@flags.profile
@click.option(
    "--switch-profile", multiple=True, metavar="SWITCH=PROFILE", help="One switch's profile."
)
@flags.tcam_size
@flags.target
@flags.shadow
@flags.tcam_tables
@click.option(
    "--exec",
    "scripts",
    multiple=True,
    metavar="CMD",
    help="Run prompt commands, separated by semicolons, and leave. Fails if pings were lost.",
)
@flags.pcap
@flags.trace
@click.option("--base-port", type=int, help="The first switch's gRPC port.  [default: any free]")
@click.option("--spare-ports", type=int, help="Free ports on each edge switch, for `move`.")
@click.option("--ipv6", is_flag=True, help="Leave IPv6 on in the hosts. Host N is fd00::N.")
@flags.seed
@flags.dilate("1")
@click.option(
    "--controller",
    type=click.Choice(["tcamlab", "none"]),
    default="tcamlab",
    help="With `none`, the switches are left to a controller of your own.",
)
@controller_flags
def command(
    scripts: tuple[str, ...], switch_profile: tuple[str, ...], controller: str, **given: Any
) -> None:
    """Start a Mininet network of switches, and open its prompt."""
    ours = take_controller_options(given)
    if controller == "none" and ours.model_fields_set:
        raise TcamlabError(f"{min(ours.model_fields_set)} has no effect with --controller none")
    mode = RunMode.resolve("live", given.pop("target"), given.pop("dilate"))
    values = {name: value for name, value in given.items() if value is not None}
    values["profiles"] = flags.pairs(switch_profile, "--switch-profile", "SWITCH=PROFILE")
    if ids := values.pop("device_id"):
        is_for_all = len(ids) == 1 and "=" not in ids[0]
        values["device_ids"] = (
            ids[0] if is_for_all else flags.pairs(ids, "--device-id", "SWITCH=ID")
        )
    values["controller"] = None if controller == "none" else ours
    options = NetworkOptions.check(values, "bad option")
    network = LiveNetwork(options, target=mode.target, describes_programs=True)
    with BackgroundNetwork(network, mode) as background:
        _introduce(network)
        show(*describe_table_models(background.call(network.stats())))
        prompt = Prompt(background)
        if scripts:
            prompt.execute(scripts)
        else:
            show("Try `pingall`, `h1 ping -c3 h2`, `rules s1`, `stats`, or `help`.")
            prompt.interact()
        for warning in background.call(network.lag.warnings()):
            log.warning("warning: %s", warning)
    if scripts and prompt.failures:
        raise TcamlabError("; ".join(prompt.failures))


def _introduce(network: LiveNetwork) -> None:
    target = "embedded (the built-in engine)"
    if network.target == "bmv2":
        target = f"bmv2 ({bmv2.BINARY} {bmv2.version()})"
    topology, profile = network.topology, network.options.profile_of("")
    rows = [
        (name, network.addresses[name], device_id, network.plan.switches[name].profile.name)
        for name, device_id in topology.switches.items()
    ]
    show(
        f"target: {target}",
        f"profile: {profile.name}" + (f" ({profile.description})" if profile.description else ""),
        f"topology: {network.options.topo}, with {len(topology.hosts)} hosts",
    )
    if network.dilation > 1:
        show(f"dilation: {network.dilation:g}; {NOT_SLOWED}")
    show(table(("switch", "P4Runtime address", "device id", "profile"), rows))
    if network.options.controller and (topology.base_port or topology.project):
        show("This project names no program, so our controller runs ours. For a controller of")
        show("your own, add --controller none; for a program of your own, --program FILE.")
