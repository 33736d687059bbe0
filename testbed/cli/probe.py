"""`tcamlab probe`: measuring a running switch, and writing its profile."""

from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import click

from tcamlab.core import program
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.errors import TcamlabError
from tcamlab.core.p4runtime.client import Client, find_device
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.core.p4runtime.tls import Tls
from tcamlab.core.ports import CPU_PORT, LAST_PORT
from tcamlab.testbed.cli import flags
from tcamlab.testbed.probe import Probe, ProbedTable, as_profile
from tcamlab.testbed.probe.probed_table import HIGH, LOW

_say = partial(click.echo, err=True)


@click.command("probe")
@click.argument("address")
@click.option("--device-id", type=click.IntRange(0, 2**64 - 1), help="[default: 1, or else 0]")
@click.option("--table", help="Measure this one alone.  [default: one of each kind]")
@click.option("--cpu-port", type=click.IntRange(0, LAST_PORT), default=CPU_PORT)
@click.option("--max-entries", type=click.IntRange(200), default=50_000, help="Stop filling here.")
@click.option("--out", type=click.Path(path_type=Path), default="probed.toml", help="A new file.")
@click.option("--dry-run", is_flag=True, help="Say what would be written, and stop.")
@flags.tls
def command(address: str, out: Path, **given: Any) -> None:
    """Measure a P4Runtime switch's write costs and table size, and write them as a profile."""
    if out.exists() or not out.parent.is_dir():
        raise TcamlabError(f"cannot write {out}: it exists, or its folder does not; use --out")
    text = run_live(_probe(address, flags.take_tls(given), **given))
    if text:
        click.echo(text)  # first, so that nothing is lost if the file cannot be written
        try:
            out.write_text(text, encoding="utf-8")
        except OSError as error:
            raise TcamlabError(f"cannot write {out}: {error.strerror}") from None
        _say(f"wrote {out}: use it with --profile {out}")


async def _probe(
    address: str,
    tls: Tls | None,
    device_id: int | None,
    table: str | None,
    cpu_port: int,
    max_entries: int,
    dry_run: bool,
) -> str | None:
    device = GrpcDevice(address, tls)
    try:
        if device_id is None and (device_id := await find_device(device, (1, 0))) is None:
            raise TcamlabError(f"{address} has no device 1 or 0: set --device-id")
        with closing(Client(device, device_id)) as client:
            is_blank = await client.load_schema() is None
            schema = program.pipeline().schema if is_blank else client.schema
            probed, *others = [ProbedTable(schema, table)] if table else ProbedTable.all(schema)
            if is_blank:
                _say(f"{address} has no program, so tcamlab's will be loaded, and will stay.")
            _say(
                f"As the primary of device {device_id}, this will write up to {max_entries:,} "
                f"entries to table {probed.table.name}, with priorities {LOW} to {HIGH}, action "
                f"{' or '.join(action.name for action in probed.actions)}, the highest values of "
                f"{probed.field.name}, and all ones in every other field. The table will be full "
                "for a while. They are removed afterwards, and no other entry is changed."
            )
            for other in others:
                _say(f"It will write entries of the same kind to {other.table.name}.")
            _say(
                "It will write a default entry again as it is. Where the program allows, it will "
                "send packet-outs for 198.18.0.0/27 that leave by no port, with entries for them."
            )
            if dry_run:
                return None
            await client.become_primary()
            if is_blank:
                await client.set_pipeline(program.pipeline())
            constants = await Probe(client, probed, max_entries, _say, others, cpu_port).run()
    finally:
        await device.close()
    return as_profile(constants, f"Table {probed.table.name} of {address}, as probed")
