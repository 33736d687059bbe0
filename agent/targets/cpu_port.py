"""Converting between P4Runtime's packet messages and the frames on a program's CPU port."""

from finsy.proto import p4r

from tcamlab.core.p4runtime.codec import decode_metadata, to_bytes
from tcamlab.core.p4runtime.schema import Schema


def to_packet_in(schema: Schema, frame: bytes) -> p4r.PacketIn:
    """Turn the `packet_in` header at the front of a frame into metadata."""
    size = (sum(param.width for param in schema.packet_in) + 7) // 8
    packet = p4r.PacketIn(payload=frame[size:])
    header, shift = int.from_bytes(frame[:size]), size * 8
    for param in schema.packet_in:
        shift -= param.width
        value = header >> shift & (1 << param.width) - 1
        packet.metadata.add(metadata_id=param.id, value=to_bytes(value))
    return packet


def from_packet_out(schema: Schema, packet: p4r.PacketOut) -> bytes:
    """Put the metadata in front of the payload, as the `packet_out` header."""
    header = bits = 0
    values = decode_metadata(schema.packet_out, packet.metadata)
    for param, value in zip(schema.packet_out, values, strict=True):
        header = header << param.width | value
        bits += param.width
    return (header << -bits % 8).to_bytes((bits + 7) // 8) + packet.payload
