"""`tcamlab proxy`: Mazu's packet-in proxy alone, on real interfaces."""

import click

from tcamlab.testbed.backends.live.serve import run_proxy
from tcamlab.testbed.cli import flags


@click.command("proxy")
@click.option("--listen", default="127.0.0.1:9560", metavar="ADDRESS", help="Where to serve.")
@click.option(
    "-i",
    "--interface",
    multiple=True,
    required=True,
    metavar="DEVICE@IFACE",
    help="A switch's device id, and the interface that leads to it.",
)
@flags.kept_for_old_scripts(dilate=click.FloatRange(1), stamp=bool, namespace=int)
def command(
    listen: str,
    interface: tuple[str, ...],
    dilate: float | None,
    stamp: bool,
    namespace: int | None,
) -> None:
    """Run Mazu's packet-in proxy. `tcamlab run --mazu proxy` starts one for you."""
    interfaces = flags.interfaces(interface, "DEVICE", 2**64 - 1)
    run_proxy(listen, interfaces, dilate or 1, namespace=namespace, stamped=stamp)
