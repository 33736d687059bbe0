import json

import pytest

from tests import any_program, differential
from tests.support import own_program

pytestmark = pytest.mark.mininet


async def test_the_recording_holds_on_veth_links(target):
    recorded = json.loads(differential.RECORDING.read_text())["answers"]
    assert await differential.live_answers(target, differential.RECORDED_SEEDS) == recorded


@pytest.mark.bmv2
async def test_the_engine_equals_bmv2_on_thousands_of_rule_sets():
    seeds = range(1000, 3000)
    theirs = await differential.live_answers("bmv2", seeds)
    ours = await differential.live_answers("embedded", seeds)
    assert [seed for seed, a, b in zip(seeds, ours, theirs, strict=True) if a != b] == []
    assert sum(len(frames) for case in theirs for frames in case["out"].values()) > 10_000


@pytest.mark.bmv2
@pytest.mark.parametrize("name", ["pipeline", "selector", "router", "primitives"])
def test_the_engine_equals_bmv2_on_other_programs(name):
    differing, packets, _ = any_program.compare(own_program(name), range(6, 13))
    assert not differing
    assert packets > 20
