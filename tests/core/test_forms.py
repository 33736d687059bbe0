"""Decoding by form gives what the codec gives, and takes nothing that the codec refuses."""

from random import Random

import pytest
from finsy.proto import p4r
from google.protobuf.message import DecodeError

from tcamlab.core import program
from tcamlab.core.errors import RpcError
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.forms import Decoder
from tcamlab.core.p4runtime.schema import MatchKind
from tcamlab.core.rules import Action, Change, Op, Rule
from tests.support import own_program


def random_update(schema, table, shape, rng):
    """`shape` seeds what updates of one form share."""
    shape, match = Random(shape), {}
    for field in table.fields.values():
        mask = field.ones if field.kind is not MatchKind.LPM else field.ones ^ field.ones >> 9
        if field.kind is MatchKind.EXACT or (
            field.kind is not MatchKind.RANGE and shape.random() < 0.5
        ):
            match[field.name] = rng.getrandbits(field.width), mask
    action = schema.actions_by_id[shape.choice(sorted(table.scopes))]
    rule = Rule(
        table.name,
        table.match(match),
        rng.randint(1, shape.choice([100, 2**31 - 1])) * table.prioritised,
        Action(action.name, tuple(rng.getrandbits(param.width) for param in action.params)),
        rng.getrandbits(shape.choice([0, 34, 63])) if table.has_idle_timeout else 0,
        shape.choice([b"", b"mine"]),
    )
    codec.encode_change(schema, Change(shape.choice(list(Op)), rule), update := p4r.Update())
    return update.SerializeToString()


@pytest.mark.parametrize("name", ["ours", "features", "router"])
def test_a_form_never_disagrees_with_the_codec(name):
    schema = (program.pipeline() if name == "ours" else own_program(name)).schema
    rng, decoder, by_form = Random(1), Decoder(schema), 0
    for table in schema.tables.values():
        for count in range(2000):
            data = bytearray(random_update(schema, table, count // 200, rng))
            if rng.random() < 0.5:
                data[rng.randrange(len(data))] = rng.choice(
                    [0, 1, 127, 128, 255, rng.getrandbits(8)]
                )
            try:
                update = p4r.Update.FromString(bytes(data))
            except DecodeError:
                continue
            data = update.SerializeToString()
            try:
                expected = codec.decode_change(schema, update)
            except RpcError:
                assert decoder.known(data) is None
                continue
            by_form += decoder.known(data) is not None
            assert (decoder.known(data) or decoder.decode(update, data)) == expected
    assert by_form > 500
