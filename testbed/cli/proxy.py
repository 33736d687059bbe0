import asyncio
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import click

from tcamlab.agent.linux.wire import Wire
from tcamlab.agent.proxy import Proxy
from tcamlab.agent.service.server import serving
from tcamlab.core.clock.live_loop import run_live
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
@click.option("--dilate", type=click.FloatRange(1), default=1, hidden=True)
@click.option("--stamp", "stamped", is_flag=True, hidden=True)
@click.option("--namespace", type=int, hidden=True)
def command(listen: str, interface: tuple[str, ...], dilate: float, **given: Any) -> None:
    """Run Mazu's packet-in proxy. `tcamlab run --mazu proxy` starts one for you."""
    run_live(_serve(listen, flags.interfaces(interface, "DEVICE", 2**64 - 1), **given), dilate)


async def _serve(
    listen: str, interfaces: dict[int, str], namespace: int | None, stamped: bool
) -> None:
    proxy = Proxy()
    with ExitStack() as stack:
        for device_id, name in interfaces.items():
            wire = stack.enter_context(closing(Wire(name, namespace)))
            proxy.attach(device_id, wire.send)
            wire.listen(partial(proxy.receive, device_id))
        async with serving(proxy, listen, {}, stamped=stamped) as address:
            click.echo(f"proxy for {len(interfaces)} switches, listening on {address}")
            await asyncio.Event().wait()
