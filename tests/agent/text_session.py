"""A P4Runtime session with tests/p4/features.p4, in which entities are written as text."""

from contextlib import asynccontextmanager

from finsy.proto import p4r
from google.protobuf.text_format import Parse

from tcamlab.core.errors import Code, WriteError
from tcamlab.core.p4runtime.client import Client
from tests.support import own_program, served, until

FEATURES = own_program("features")


def ids(pipeline):
    info = pipeline.p4info
    named = (
        *info.tables,
        *info.actions,
        *info.counters,
        *info.meters,
        *info.action_profiles,
        *info.digests,
    )
    return {each.preamble.alias: each.preamble.id for each in named}


class Session:
    """Entities are written as protobuf text, with $name for an id."""

    def __init__(self, client, pipeline):
        self.client, self.device, self.ids = client, client.device, ids(pipeline)
        self.punts = []
        client.on_packet = self.punts.append

    def entity(self, text):
        for name in sorted(self.ids, key=len, reverse=True):
            text = text.replace(f"${name}", str(self.ids[name]))
        return Parse(text, p4r.Entity())

    async def write(self, op, *texts):
        """The status of each update."""
        request = self.client.write_request()
        for text in texts:
            request.updates.add(type=op, entity=self.entity(text))
        try:
            await self.device.write(request)
        except WriteError as error:
            return [each.code if each else Code.OK for each in error.results]
        return [Code.OK] * len(texts)

    async def must(self, op, *texts):
        assert await self.write(op, *texts) == [Code.OK] * len(texts)

    async def read(self, text):
        return await self.device.read(p4r.ReadRequest(device_id=1, entities=[self.entity(text)]))

    async def result(self, kind, a=0, b=0, address=0, copies=1):
        """Send a packet through the program. Gives the result and number of each copy."""
        self.punts.clear()
        self.client.packet_out(0, bytes([kind, a]) + b.to_bytes(2) + address.to_bytes(4) + bytes(2))
        await until(lambda: len(self.punts) == copies)
        found = sorted(tuple(packet.payload[8:]) for packet in self.punts)
        return found if copies > 1 else found[0][0]


@asynccontextmanager
async def session(target, profile="ideal", pipeline=FEATURES, **options):
    async with served(target, profile, **options) as device:
        client = Client(device, 1)
        await client.become_primary()
        await client.set_pipeline(pipeline, cookie=77)
        yield Session(client, pipeline)


def entry(table, body, mark=None):
    action = (
        f'action {{ action {{ action_id: $mark params {{ param_id: 1 value: "\\{mark:o}" }} }} }}'
        if mark
        else ""
    )
    return f"table_entry {{ table_id: ${table} {body} {action} }}"


def host(value, mark=None, more=""):
    return entry("hosts", f'match {{ field_id: 1 exact {{ value: "{value}" }} }} {more}', mark)


def route(value, length, mark=None):
    return entry(
        "routes", f'match {{ field_id: 1 lpm {{ value: "{value}" prefix_len: {length} }} }}', mark
    )


def ternary(value, mask):
    return f'match {{ field_id: 3 ternary {{ value: "{value}" mask: "{mask}" }} }}'


def span(low, high):
    return f'match {{ field_id: 2 range {{ low: "{low}" high: "{high}" }} }}'
