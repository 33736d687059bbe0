import json
from random import Random

import pytest

from tcamlab.agent.engine import Engine
from tcamlab.agent.engine.memo import FrameCache
from tcamlab.core import program
from tcamlab.core.errors import Code, RpcError
from tcamlab.testbed.backends.virtual import VirtualNetwork
from tests import differential
from tests.support import nth_frame, nth_rule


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
        (lambda p: p["actions"][-1]["primitives"][0].update(op="teleport"), "'teleport'"),
        (lambda p: p["parsers"][0]["parse_states"][1]["parser_ops"][0].update(op="x"), "'x'"),
        (lambda p: p.update(extern_instances=[{}]), "custom externs"),
        (lambda p: p["pipelines"].pop(), "other than v1model"),
    ],
)
def test_a_construct_that_it_lacks_is_refused_by_name_at_load(change, named):
    with pytest.raises(RpcError, match=named) as refusal:
        altered(change)
    assert refusal.value.code is Code.INVALID_ARGUMENT


def test_malformed_json_is_refused_at_load():
    with pytest.raises(RpcError, match="malformed") as refusal:
        altered(lambda document: document.pop("headers"))
    assert refusal.value.code is Code.INVALID_ARGUMENT


def test_names_in_the_json_never_reach_the_generated_code():
    text = program.pipeline().json_text.replace(b"ethernet", b"x\\nraise SystemExit('ethernet')#")
    engine = Engine(text, Random())
    assert "SystemExit" not in engine.source
    assert engine.process(1, nth_frame(1), 0) == [(255, b"\x00\x80" + nth_frame(1))]


def test_a_memo_changes_no_output_and_no_counter():
    rng, outcomes = Random(1), []
    steps = [(rng.random(), rng.randrange(5), rng.randrange(1, 4)) for _ in range(2000)]
    for remembering in (False, True):
        engine, out = Engine(program.pipeline().json_text, Random()), []
        if remembering:
            FrameCache(engine)
        table = engine.tables[program.TABLE]
        for at, (choice, flow, port) in enumerate(steps):
            rule = nth_rule(flow, port=port)
            entry = table.entries.get((rule.match, 1))
            if choice > 0.1:
                out.append(engine.process(port, nth_frame(flow), at))
                out.append(entry and (entry.packets, entry.bytes, entry.last_hit))
            elif entry is None:
                table.insert(rule.match, 1, rule.action, at)
            elif choice > 0.05:
                table.set_action(table.default if choice > 0.09 else entry, rule.action)
            else:
                table.delete(rule.match, 1)
        outcomes.append(out)
    assert outcomes[0] == outcomes[1]
    assert engine.process.__self__ is not engine
