"""The tables that set our figures beside the papers'."""

from benchmarks import exact
from benchmarks.figures.pages import RULES, Row, Runs, code, distinct, figure, one, percent, table

_WRITE = "profile", "operation", "order", "burst", "occupancy", "others", "polls"
_FITTED = {
    ("bcm-1.0", "same", 100, 0),
    ("bcm-1.3", "same", 100, 0),
    ("intel", "same", 800, 0),
    ("tofino", "same", 819, 0),
}
"""Among the bursts of one priority. Modifies, polls and most other orders are fitted too."""
_DEVIATIONS = {"bcm-1.0": 2.14, "bcm-1.3": 1.24, "intel": 0.18}


def _beside(published: float, ours: float, is_fitted: bool, margin: float) -> list[object]:
    is_miss = abs(ours / published - 1) > margin
    shown = f"**{figure(ours)}**" if is_miss else ours
    return [published, shown, "Fitted" if is_fitted else "Predicted"]


def _burst(row: Row) -> str:
    if row["operation"] == "modify":
        return f"Modify, {row['burst']} rules"
    order = {"same": "of one priority", "increasing": "rising", "decreasing": "falling"}
    place = {"same": "into", "lower": "over", "higher": "under"}[row["others"]]
    words = [f"{row['burst']} {order[row['order']]}"]
    if row["occupancy"]:
        words.append(f"{place} {row['occupancy']}")
    if row["polls"]:
        words.append("with two polls")
    return ", ".join(words)


def _is_fitted(row: Row) -> bool:
    if row["operation"] == "modify" or row["polls"]:
        return True
    if row["order"] == "same":
        return (row["profile"], "same", row["burst"], row["occupancy"]) in _FITTED
    return row["profile"] == "bcm-1.0" or (row["profile"], row["order"]) == (
        "bcm-1.3",
        "increasing",
    )


def writes(runs: Runs) -> str:
    rows, lines = runs("experiment write-latency"), []
    for row in (each for each in rows if each["published_ms"]):
        kind = row["published_as"]
        ours = row["median_ms" if kind == "median" else "mean_ms"]
        name = _burst(row) + (f" ({kind})" if kind != "mean" else "")
        lines.append(
            [code(row["profile"]), name, *_beside(row["published_ms"], ours, _is_fitted(row), 0.05)]
        )
        if row["burst"] == 400:
            beside = _beside(_DEVIATIONS[row["profile"]], row["sd_ms"], True, 0.05)
            lines.append([code(row["profile"]), "Its standard deviation", *beside])
    for others, place, published in (("higher", "under", 1.0), ("lower", "over", 3.0)):
        few, many = (
            one(rows, burst=100, others=others, occupancy=n)["mean_ms"] for n in (100, 400)
        )
        name = f"100 {place} 400, divided by 100 {place} 100 (roughly)"
        lines.append([code("bcm-1.0"), name, *_beside(published, many / few, False, 0.05)])
    lines.sort(key=lambda line: str(line[0]))
    return table(["Profile", "Burst", "Published", "Ours", "Row is"], lines)


def punts(runs: Runs) -> str:
    fitted, lines = {(200, False, "mean"), (200, False, "median"), (200, True, "mean")}, []
    for row in runs("experiment inbound-latency"):
        load = f"{row['flows_per_s']:g} flows/s" + ", with writes" * row["writes"]
        for kind in ("mean", "median", "p99"):
            if published := row[f"published_{kind}_ms"]:
                is_fitted = (row["flows_per_s"], row["writes"], kind) in fitted and not row["proxy"]
                beside = _beside(published, row[f"{kind}_ms"], is_fitted, 0.25)
                lines.append([load + ", by the proxy" * row["proxy"], kind, *beside])
    return table(["Load", "Figure", "Published", "Ours", "Row is"], lines)


def _updates(rows: list[Row], published: dict[tuple[str, str], tuple[object, object]]) -> str:
    lines = []
    for case in distinct(rows, "profile", "workload"):
        base, fe, both, every = (
            one(rows, **case, technique=each)["update_ms"]
            for each in ("base", "fe", "fe+ro", "fe+ro+rr")
        )
        theirs = published.get((case["profile"], case["workload"]), published[case["profile"], ""])
        gains = base / fe, theirs[0], base / both, theirs[1], base / every
        lines.append([code(case["profile"]), case["workload"], base, *gains])
    gains = "Gain of `fe`", "The paper's", "Of `fe+ro`", "The paper's", "Of `fe+ro+rr`"
    return table(["Profile", "Workload", "Base, ms", *gains], lines)


def failover(runs: Runs) -> str:
    published = {
        ("bcm-1.0", "s1"): (2.8, 5.4),
        ("bcm-1.0", ""): ("1.28 to 1.54", "Nearly 3"),
        ("intel", ""): (1, 2.5),
    }
    return _updates(runs("sweep failover --seeds 3"), published)


def two_level(runs: Runs) -> str:
    return _updates(
        runs("sweep two-level-te --seeds 3"), {("bcm-1.0", ""): (2.5, 5), ("intel", ""): (1.8, 4)}
    )


def unsplit(runs: Runs) -> str:
    rows = runs(
        "sweep failover --seeds 10 --set split=false --set profile=bcm-1.0 "
        "--set workload=s1,s2,s3 --set technique=base,fe"
    )
    lines = []
    for workload, published in (("s1", 2.8), ("s2", "1.28 to 1.54"), ("s3", "1.28 to 1.54")):
        base, fe = (one(rows, workload=workload, technique=t)["update_ms"] for t in ("base", "fe"))
        lines.append([workload, base, fe, base / fe, published])
    return table(["Workload", "Base, ms", "`fe`, ms", "Gain", "The paper's"], lines)


def solver(runs: Runs) -> str:
    runs.asked.append("python -m benchmarks.exact")
    columns = "Experiment", "End points", "Workload", "Base", "Heuristic", "Exact", "Most gain"
    return table(columns, ([code(name), *rest] for name, *rest in exact.rows()))


def microte(runs: Runs) -> str:
    rows, lines = runs("sweep microte --seeds 5"), []
    for case in distinct(rows, "profile"):
        base, ro = (one(rows, **case, technique=each) for each in ("base", "ro"))
        times = [row[column] for row in (base, ro) for column in ("update_ms", "published_ms")]
        lines.append([code(case["profile"]), *times, times[0] / times[2], times[1] / times[3]])
    columns = "Profile", "Base", "The paper's", "`ro`", "The paper's", "Gain", "The paper's"
    return table(columns, lines)


_SPREAD = "Median", "The paper's", "p99", "The paper's"


def _spread(row: Row) -> list[object]:
    return [row[f"{whose}{kind}_ms"] for kind in ("median", "p99") for whose in ("", "published_")]


def line_setup(runs: Runs) -> str:
    rows = runs("experiment line-setup")
    return table(
        ["Cores", "Switches", *_SPREAD], ([r["cores"], r["hops"], *_spread(r)] for r in rows)
    )


def flow_setup(runs: Runs) -> str:
    rows = [{**row, "cores": 1} for row in runs("experiment flow-setup")]
    many = runs(
        "experiment flow-setup --set cores=48 --set profile=software --set k=4 "
        "--set routing=path,fabric"
    )
    rows += [{**row, "cores": 48} for row in many]
    rows.sort(key=lambda r: (r["profile"] != "software", r["profile"], r["cores"], r["k"]))
    rest = "writes_per_flow", "core_packet_ins", "lost"
    lines = (
        [code(r["profile"]), r["cores"], r["k"], code(r["routing"]), *_spread(r), *map(r.get, rest)]
        for r in rows
    )
    counts = "Writes a flow", "Core's packet-ins", "Lost"
    return table(["Profile", "Cores", "K", "Routing", *_SPREAD, *counts], lines)


def handover(runs: Runs) -> str:
    lines = (
        [code(r["profile"]), r["k"], code(r["routing"]), *_spread(r), r["writes_per_handover"]]
        for r in runs("experiment handover")
    )
    return table(["Profile", "K", "Routing", *_SPREAD, "Writes"], lines)


def fabric_rules(runs: Runs) -> str:
    rows = runs("experiment fabric-state --set path_changes=0")
    lines = ([r["locator_bits"], r["core_rules"], r["baseline_core_rules"]] for r in rows)
    return table(["Locator bits", "The fabric", "One rule an edge"], lines)


def fabric_changes(runs: Runs) -> str:
    rows = runs("experiment fabric-state --set path_changes=0.1,0.2,0.3 --set profile=software")
    published = (1390, 895), (2520, 1450), (3530, 2105)
    lines = (
        [
            percent(r["path_changes"]),
            r["added"],
            added,
            r["removed"],
            removed,
            r["baseline_added"],
            r["baseline_removed"],
        ]
        for r, (added, removed) in zip(rows, published, strict=True)
    )
    fabric = "Added", "The paper's", "Removed", "The paper's"
    return table(["Paths changed", *fabric, "Baseline adds", "Baseline removes"], lines)


def fairness(runs: Runs) -> str:
    published = {
        "round-robin": "Under 1%",
        "shared-queue": "Under 1%",
        "static-partition": "Up to 200%",
        "dynamic-partition": "Unfair",
    }
    lines = (
        [
            code(r["dispatch"]) + ", weights 1 to 3" * r["weighted"],
            percent(r["max_deviation"]),
            None if r["weighted"] else published.get(r["dispatch"]),
            r["probe_delay_ms"],
        ]
        for r in runs("experiment fairness --set duration_s=4")
    )
    return table(["Dispatch", "Deviation", "The paper's", "Probe's delay, ms"], lines)


def batching(runs: Runs) -> str:
    rows, lines = [row for row in runs("experiment batching") if not row["steps"]], []
    for case in distinct(rows, "load"):
        same = [row for row in rows if row["load"] == case["load"]]
        for name, column in (("Requests/s", "requests_per_s"), ("Delay, ms", "probe_delay_ms")):
            lines.append([case["load"], name, *(row[column] for row in same)])
    return table(["Load", "Figure", "Batches of 1", "10", "50", "500", "Adaptive"], lines)


def scaling(runs: Runs) -> str:
    rows, lines = runs("experiment scaling"), []
    for case in distinct(rows, "switches", "dispatch"):
        first, *more = (one(rows, **case, workers=workers) for workers in (1, 2, 4, 7))
        gains = [row["requests_per_s"] / first["requests_per_s"] for row in more]
        lines.append([case["switches"], code(case["dispatch"]), *gains, more[-1]["probe_delay_ms"]])
    return table(["Switches", "Dispatch", "2 workers", "4", "7", "Probe's delay at 7, ms"], lines)


def shadow_install(runs: Runs) -> str:
    rows, lines = runs("experiment shadow-install --set rules=200"), []
    for case in distinct(rows, "operation", "overlapping"):
        names = {
            "same": "200 of one priority",
            "increasing": "200 rising",
            "decreasing": "200 falling",
            "delete": "200 deletes",
        }
        name = names.get(case["operation"], f"One rule over 200, overlapping {case['overlapping']}")
        lines.append(
            [name, *(one(rows, **case, shadow=each)["write_ms"] for each in (False, True))]
        )
    return table(["Write", "Plain, ms", "With the layer"], lines)


def shadow_reactive(runs: Runs) -> str:
    lines = (
        [name, percent(row["dropped_fraction"]), dropped, row["p95_ms"], delay]
        for row, (name, dropped, delay) in zip(
            runs("experiment shadow-reactive"),
            [("Plain (fitted)", "About 75%", "Up to 1,100"), ("With the layer", "None", 22)],
            strict=True,
        )
    )
    return table(["Switch", "Dropped", "The paper's", "95th percentile, ms", "The paper's"], lines)


def shadow_cache(runs: Runs) -> str:
    [row] = runs(f"experiment shadow-cache --set rules={RULES}")
    shares = percent(row["tcam_hit_fraction"]), percent(row["bound_fraction"])
    columns = "Entries", "Packets in the TCAM", "The bound", "Misforwarded"
    return table(columns, [[row["entries"], *shares, row["misforwarded"]]])
