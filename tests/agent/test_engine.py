import json
from random import Random

import pytest

from tcamlab.agent.engine import Engine
from tcamlab.core import program
from tcamlab.core.errors import Code, RpcError
from tcamlab.testbed.virtual.network import VirtualNetwork
from tests import differential
from tests.support import nth_frame


async def test_the_engine_gives_bmv2s_recorded_answers():
    recorded = json.loads(differential.RECORDING.read_text())["answers"]
    assert sum(len(frames) for case in recorded for frames in case["out"].values()) > 300
    async with VirtualNetwork(differential.options()) as network:
        assert await differential.answers(network, differential.RECORDED_SEEDS) == recorded


def altered(change):
    document = json.loads(program.pipeline().json_text)
    change(document)
    return Engine(json.dumps(document).encode(), Random())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda p: p["actions"][0]["primitives"][0].update(op="teleport"), "'teleport'"),
        (lambda p: p["parsers"][0]["parse_states"][1]["parser_ops"][0].update(op="x"), "'x'"),
        (lambda p: p["pipelines"][0].update(action_profiles=[{}]), "action profiles"),
        (lambda p: p.update(learn_lists=[{}]), "digests"),
        (lambda p: p["pipelines"].pop(), "other than v1model"),
    ],
)
def test_a_construct_that_it_lacks_is_refused_by_name_at_load(change, named):
    with pytest.raises(RpcError, match=named) as refusal:
        altered(change)
    assert refusal.value.code is Code.UNIMPLEMENTED


def test_malformed_json_is_refused_at_load():
    with pytest.raises(RpcError, match="malformed") as refusal:
        altered(lambda document: document.pop("headers"))
    assert refusal.value.code is Code.INVALID_ARGUMENT


def test_names_in_the_json_never_reach_the_generated_code():
    text = program.pipeline().json_text.replace(b"ethernet", b"x\\nraise SystemExit('ethernet')#")
    engine = Engine(text, Random())
    assert "SystemExit" not in engine.source
    assert engine.process(1, nth_frame(1), 0) == [(255, b"\x00\x80" + nth_frame(1))]
