"""Telling users when the machine has spoiled a live result."""

import pytest

from tcamlab.core.clock.lag import LagMeter
from tcamlab.testbed.network.lag import lag_warnings, since, steal_warnings


def warnings(earlier_ms, later_ms, dilation=1, finest_ms=0):
    meter = LagMeter()
    for lag_ms in earlier_ms:
        meter.record(lag_ms / 1000)
    before = {"data": [meter.summary()]}
    for lag_ms in later_ms:
        meter.record(lag_ms / 1000)
    return lag_warnings(since(before, {"data": [meter.summary()]}), dilation, finest_ms)


@pytest.mark.parametrize(
    ("lags_ms", "dilation", "is_spoiled"),
    [
        ([1.5] * 100, 1, False),
        ([2.5] * 100, 1, True),
        ([0] * 97 + [30] * 3, 1, True),
        ([0.3] * 100, 4, False),
        ([0.3] * 100, 50, True),
        ([0.05] * 100, 50, False),
        ([0] * 98 + [1] * 2, 50, True),
        ([50] * 3, 1, False),
    ],
)
def test_lag_is_reported_only_past_its_limits(lags_ms, dilation, is_spoiled):
    said = ["the data plane" in each for each in warnings([], lags_ms, dilation)]
    assert said == ([True] if is_spoiled else [])


def test_what_spoils_a_short_time_is_harmless_to_a_long_one():
    assert warnings([], [1] * 100, 50, finest_ms=3)
    assert not warnings([], [1] * 100, 50, finest_ms=300)
    assert warnings([], [3] * 100, 50, finest_ms=3000)


def test_lag_while_the_network_starts_does_not_count():
    assert warnings([500] * 100, [0.1] * 100) == []


def test_stolen_time_counts_only_within_the_run():
    assert steal_warnings((500, 1000), (510, 2000)) == []
    assert steal_warnings((0, 0), (0, 0)) == []
    [warning] = steal_warnings((0, 1000), (400, 2000))
    assert "40%" in warning
