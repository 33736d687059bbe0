import pytest

from tests.faults import check_timeline


@pytest.mark.parametrize("seed", range(8))
async def test_a_random_timeline_settles_into_a_working_network(seed):
    await check_timeline(seed)
