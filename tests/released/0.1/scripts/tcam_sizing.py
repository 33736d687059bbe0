"""How small a TCAM can be, under two timeout policies."""

from tcamlab.testbed import run

run(
    "timeouts",
    workload="bursty",
    policy=["static:1s", "steered"],
    tcam_size=[100, 200, 400],
    duration_s=20,
).show()
