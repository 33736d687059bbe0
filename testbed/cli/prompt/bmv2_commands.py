"""BMv2's commands at the prompt. They reach a switch as any client's would, and cost the same."""

import asyncio
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, closing

from finsy.proto import p4r
from rich.console import RenderableType

from tcamlab.core.errors import TcamlabError, WriteError
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.testbed.backends.live.network import LiveNetwork
from tcamlab.testbed.cli.prompt import inspection
from tcamlab.testbed.formats.commands import QUERIES, Interpreter, Translation

COMMANDS = (*Interpreter.commands(), *QUERIES)


class Bmv2Commands:
    """Runs BMv2's commands on live switches, and remembers each switch's handles."""

    def __init__(self, network: LiveNetwork) -> None:
        self._network = network
        self._interpreters: dict[str, Interpreter] = {}

    def forget(self, switch: str) -> None:
        """Discard a switch's handles, because it has been stopped or started again."""
        self._interpreters.pop(switch, None)

    async def run(self, switch: str, words: Sequence[str]) -> RenderableType:
        """Run one command on a switch, and return what to print."""
        device, device_id = self._network.grpc[switch], self._network.topology.switches[switch]
        with closing(Client(device, device_id)) as client:
            if await client.load_schema() is None:
                raise TcamlabError(f"{switch} has no program")
            interpreter = await self._interpreter(switch, client)
            if words[0] in QUERIES:
                return await self._query(switch, client, interpreter, *words)
            # Work on a copy of the handles, which is kept only if the Write succeeds.
            draft = Interpreter(interpreter.pipeline, interpreter.handles.copy())
            translation = await self._translate(client, draft, words)
            async with self._as_primary(switch, client):
                milliseconds = await _write(client, translation.updates)
            self._interpreters[switch] = draft
        handle = "" if translation.handle is None else f", with handle {translation.handle}"
        return f"{switch}: done in {milliseconds:.2f} ms{handle}"

    async def _interpreter(self, switch: str, client: Client) -> Interpreter:
        request = p4r.GetForwardingPipelineConfigRequest(device_id=client.device_id)
        pipeline = Pipeline.from_config((await client.device.get_pipeline(request)).config)
        known = self._interpreters.get(switch) or self._network.plan.interpreter(switch)
        return (
            known if known and known.pipeline.p4info == pipeline.p4info else Interpreter(pipeline)
        )

    async def _translate(
        self, client: Client, draft: Interpreter, words: Sequence[str]
    ) -> Translation:
        if words[0] != "table_clear" or len(words) != 2:
            return draft.translate(words)
        name = client.schema.table_named(words[1]).name
        rules = [each.rule for each in await client.read() if each.rule.table == name]
        return Translation([draft.delete(rule) for rule in rules], None)

    @asynccontextmanager
    async def _as_primary(self, switch: str, client: Client) -> AsyncIterator[None]:
        """Make `client` the switch's primary for the length of the block.

        A user's controller is not disturbed. Ours is put aside for a moment, so that it reads the
        switch again, and sees the change.
        """
        is_ours = self._network.options.controller is not None
        quiet = logging.getLogger("tcamlab.controller.switch.connection")
        quiet.disabled = is_ours
        try:
            await client.join(take_over=is_ours)
            yield
        finally:
            client.close()
            if is_ours:
                await self._network.controller.regained(switch)
            quiet.disabled = False

    async def _query(
        self, switch: str, client: Client, interpreter: Interpreter, name: str, *given: str
    ) -> RenderableType:
        if name == "show_tables":
            return "\n".join(
                f"{t.name}: {', '.join(t.named)}" for t in client.schema.tables.values()
            )
        takes_index = name.endswith("_read")
        if not 1 <= len(given) <= (2 if takes_index else 1):
            raise TcamlabError(f"usage: {name} NAME{' [INDEX]' if takes_index else ''}")
        if name.startswith("table"):
            table = client.schema.table_named(given[0]).name
            if name == "table_num_entries":
                return str(sum(each.rule.table == table for each in await client.read()))
            device, handles = self._network.grpc[switch], interpreter.handles.keys
            return await inspection.rules(switch, device, client.device_id, table, handles)
        index = given[1] if given[1:] else None
        wanted = interpreter.cells(name.removesuffix("_read"), given[0], index)
        found = await client.device.read(
            p4r.ReadRequest(device_id=client.device_id, entities=wanted)
        )
        return f"{given[0]}{f'[{index}]' if index else ''}= {', '.join(map(_cell, found))}"


async def _write(client: Client, updates: Sequence[p4r.Update]) -> float:
    """Send updates in one Write, and return the milliseconds that it took."""
    request, time = client.write_request(), asyncio.get_running_loop().time
    request.updates.extend(updates)
    start = time()
    try:
        await client.device.write(request)
    except WriteError as error:
        raise TcamlabError(str(next(filter(None, error.results)))) from None
    return 1000 * (time() - start)


def _cell(entity: p4r.Entity) -> str:
    if entity.HasField("register_entry"):
        return str(int.from_bytes(entity.register_entry.data.bitstring))
    data = getattr(entity, entity.WhichOneof("entity") or "").data
    return f"({data.byte_count} bytes, {data.packet_count} packets)"
