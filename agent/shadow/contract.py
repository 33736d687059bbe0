"""Checking, by running it, whether a program's own punts can feed a software layer."""

from collections.abc import Collection
from random import Random
from typing import Any, NamedTuple

from finsy.proto import p4i, p4r

from tcamlab.agent.engine import Engine
from tcamlab.agent.targets import cpu_port
from tcamlab.core import frames
from tcamlab.core.errors import RpcError
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.p4runtime.schema import Schema
from tcamlab.core.rules import Action

STATEFUL = {
    "register_write": "writes a register",
    "execute_meter": "uses a meter",
    "generate_digest": "makes digests",
}
_PROBES = (
    frames.udp_headers("10.0.0.1", "10.0.0.2", 18) + bytes(18),
    frames.arp_request("02:00:00:00:00:01", "10.0.0.1", "10.0.0.2") + bytes(18),
)


class UnmetContract(Exception):
    """The program's own punts cannot feed a software layer. The message says why."""


class PuntContract(NamedTuple):
    """The table and cover action of a program whose own punts can feed a software layer."""

    table: str
    """The table that the TCAM caches."""
    cover: Action | None
    """An action that an entry can take to act just like a miss, if there is one."""


def check(pipeline: Pipeline, tcam_tables: Collection[str], cpu: int) -> PuntContract:
    """Return the program's contract, or raise `UnmetContract`.

    A miss must punt the packet unchanged with its ingress port, a packet-out must leave unchanged,
    and the program must keep no state that the two layers would each have a copy of.
    """
    schema = pipeline.schema
    for header, name, field in (
        (schema.packet_in, "packet_in", "ingress_port"),
        (schema.packet_out, "packet_out", "egress_port"),
    ):
        if field not in [param.name for param in header]:
            raise UnmetContract(f"its {name} header has no field {field}")
    try:
        engine = Engine(pipeline.json_text, Random(0))
    except RpcError as error:
        raise UnmetContract(error.message.partition(";")[0]) from None
    for primitive, what in STATEFUL.items():
        if primitive in engine.primitives:
            raise UnmetContract(f"it {what}, and the two layers would each have their own")
    if schema.p4info.direct_meters:
        raise UnmetContract("it uses a direct meter, and the two layers would each have their own")
    for port, frame in enumerate(_PROBES, 1):
        _try_packets(engine, schema, cpu, port, frame)

    tables = list(tcam_tables)
    if len(tables) > 1:
        tables = [name for name in tables if _punts(pipeline, name, cpu)]
    if len(tables) != 1:
        raise UnmetContract(
            "it needs just one TCAM table whose miss punts; name it with --tcam-table"
        )
    return PuntContract(tables[0], _cover(pipeline, tables[0]))


def packet_out(schema: Schema, port: int, frame: bytes) -> p4r.PacketOut:
    """Build a packet-out that sends `frame` out of `port`."""
    packet = p4r.StreamMessageRequest.FromString(
        codec.packet_out_form(schema.packet_out, port)
    ).packet
    packet.payload = frame
    return packet


def ingress_port(schema: Schema, packet: p4r.PacketIn) -> int:
    """Return the `ingress_port` in a packet-in's metadata, or 0 if it is left out."""
    wanted = next(param.id for param in schema.packet_in if param.name == "ingress_port")
    return next((int.from_bytes(m.value) for m in packet.metadata if m.metadata_id == wanted), 0)


def _try_packets(engine: Engine, schema: Schema, cpu: int, port: int, frame: bytes) -> None:
    out = engine.process(port, frame, 0)
    if [egress for egress, _ in out] != [cpu]:
        raise UnmetContract(f"a miss does not send the packet to the CPU port, {cpu}")
    punted = cpu_port.to_packet_in(schema, out[0][1])
    if punted.payload != frame or ingress_port(schema, punted) != port:
        raise UnmetContract("a miss changes the packet, or does not report its ingress port")
    injected = cpu_port.from_packet_out(schema, packet_out(schema, port, frame))
    if engine.process(cpu, injected, 0) != [(port, frame)]:
        raise UnmetContract("a packet-out does not leave by its egress_port, unchanged")


def _declared(pipeline: Pipeline, name: str) -> Any:
    return next(t for each in pipeline.controls() for t in each["tables"] if t["name"] == name)


def _punts(pipeline: Pipeline, table: str, cpu: int) -> bool:
    """True if the table's default action assigns the CPU port to egress_spec."""
    default = pipeline.default_actions[table]
    for action in pipeline.program["actions"]:
        for call in action["primitives"] if action["name"] == default.name else ():
            match call["parameters"]:
                case [{"value": [_, "egress_spec"]}, {"type": "hexstr", "value": port}]:
                    return int(port, 16) == cpu
                case [{"value": [_, "egress_spec"]}, {"type": "runtime_data", "value": index}]:
                    return bool(default.args[index] == cpu)
    return False


def _cover(pipeline: Pipeline, table: str) -> Action | None:
    """Return the table's default action if an entry with it acts just like a miss, or None."""
    default, schema = pipeline.default_actions[table], pipeline.schema
    declared = schema.actions.get(default.name)
    scope = declared and schema.tables[table].scopes.get(declared.id)
    tells_hits_apart = "__HIT__" in _declared(pipeline, table)["next_tables"]
    return default if scope == p4i.ActionRef.TABLE_AND_DEFAULT and not tells_hits_apart else None
