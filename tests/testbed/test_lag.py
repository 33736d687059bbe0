"""Telling users when the machine has spoiled a live result."""

from tcamlab.testbed.lag import lag_warnings, steal_warnings


def test_lag_is_reported_only_past_its_limits():
    def switch(mean_ms, p99_ms):
        return {"write_lag": {"count": 100, "mean_ms": mean_ms, "p99_ms": p99_ms, "max_ms": 99}}

    assert lag_warnings({"s1": switch(1, 10), "s2": switch(2.5, 10)}) == []
    [warning] = lag_warnings({"s1": switch(1, 10), "s2": switch(1, 30)})
    assert "30.0 ms at the 99th percentile" in warning


def test_stolen_time_counts_only_within_the_run():
    assert steal_warnings((500, 1000), (510, 2000)) == []
    assert steal_warnings((0, 0), (0, 0)) == []
    [warning] = steal_warnings((0, 1000), (400, 2000))
    assert "40%" in warning
