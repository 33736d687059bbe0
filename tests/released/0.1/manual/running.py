from tcamlab.testbed import Event, Scenario, Traffic, run

scenario = Scenario(
    topo="ring:4",
    duration_s=2,
    traffic=[Traffic(flows=8)],
    events=[Event(at_s=1, do="link-down", nodes=["s1", "s2"])],
)
outcome = run(scenario, profile=["bcm-1.0", "intel"])
print([row["outage_ms"] for row in outcome.rows])
