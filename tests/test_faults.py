import pytest

from tcamlab.controller import Install, Remove, forward, rule
from tests.faults.case import draw, shrink
from tests.faults.timeline import BLOCK, check
from tests.faults.watch import Watch
from tests.support import running


@pytest.mark.parametrize("seed", range(16))
async def test_a_random_timeline_never_loops_and_settles_into_a_working_network(seed):
    await check(draw(seed))


@pytest.mark.parametrize("shadow", [False, True])
async def test_the_watch_sees_a_loop_and_a_lost_rule(shadow):
    async with running("linear:3", network={"shadow": shadow}) as network:
        watch, apply = Watch(network, [("s1", BLOCK)]), network.controller.apply
        with watch.every_write():
            await apply([Install("s1", BLOCK)])
            for end in network.topology.links[0][:2]:
                assert watch.violations == []
                await apply([Install(end.switch, rule(forward(end.number), ipv4_dst="10.0.0.2"))])
            assert "loops: s1 s2" in watch.violations[0]
            await apply([Remove("s1", BLOCK)])
            assert "the bystander's rule in s1" in watch.violations[-1]


def test_a_failing_case_shrinks_to_what_makes_it_fail():
    case = draw(3)
    small = shrink(case, lambda each: case.events[2] in each.events)
    assert (small.events, small.mazu, small.network) == ([case.events[2]], [], {})
