"""The tables that have no figure of a paper's beside them."""

import runpy
import shutil
from statistics import geometric_mean

from benchmarks.figures.pages import ROOT, TRACE, Row, Runs, code, distinct, figure, one, table
from tcamlab.testbed import run

_BASELINES = "none", "fixed", "smarttime"
_COMPARE = "sweep compare --seeds 3"


def _least(rows: list[Row], column: str, **case: object) -> float:
    row = one(rows, **case)
    return float(row.get(f"least_{column}") or row[column])


def _gains(rows: list[Row], column: str) -> list[float]:
    return [
        min(_least(rows, column, **case, techniques=each) for each in _BASELINES)
        / _least(rows, column, **case, techniques="all")
        for case in distinct(rows, "profile", "link")
    ]


def _compare(rows: list[Row], column: str) -> str:
    cases = distinct(rows, "profile", "link")
    lines = [
        [
            code(row["techniques"]),
            *(figure(_least(rows, column, **case, **row), 2) for case in cases),
        ]
        for row in distinct(rows, "techniques")
    ]
    lines.append(["**Gain of `all`**", *(f"**{figure(x, 2)}**" for x in _gains(rows, column))])
    return table(["Techniques", *(f"{code(c['profile'])}, {c['link']}" for c in cases)], lines)


def compare_setup(runs: Runs) -> str:
    return _compare(runs(_COMPARE), "setup_p99_ms")


def compare_outage(runs: Runs) -> str:
    return _compare(runs(_COMPARE), "outage_ms")


def headline(runs: Runs) -> str:
    """And the plot above it, which is `make demo`'s."""
    chosen = "techniques=none,fixed,smarttime,all --set profile=bcm-1.0,bcm-1.3"
    runs(f"experiment compare --set {chosen} --set link=core,edge")
    shutil.copy(next(runs.last_folder.rglob("gain.svg")), ROOT / "docs/gain.svg")
    setup, outage = (
        " to ".join(figure(end(_gains(runs(_COMPARE), column)), 2) for end in (min, max))
        for column in ("setup_p99_ms", "outage_ms")
    )
    return (
        f"Over three seeds, all techniques together set flows up {setup} times faster,\n"
        f"and shorten the worst outage only {outage} times."
    )


def _robustness(rows: list[Row]) -> str:
    gains = (
        "setup_gain_worst",
        "setup_gain_median",
        "setup_gain_best",
        "outage_gain_worst",
        "outage_gain_best",
    )
    lines = (
        [code(r["technique"]), r["wins"], r["losses"], *(figure(r[g], 2) for g in gains)]
        for r in rows
    )
    columns = "Setup gain: worst", "Median", "Best", "Outage gain: worst", "Best"
    return table(["Technique", "Wins", "Losses", *columns], lines)


def robustness(runs: Runs) -> str:
    return _robustness(runs("experiment robustness --set cases=100"))


def robustness_tofino(runs: Runs) -> str:
    return _robustness(runs("experiment robustness --set profile=tofino"))


def assumed(runs: Runs) -> str:
    command = "sweep robustness --assumed --seeds 1 --set profile=tofino --set cases=3"
    found = runs(command, "conclusions")
    moving = ", ".join(code(row["constant"]) for row in found if row["moves_result"])
    swaps = sum(row["changes_ranking"] for row in found)
    columns = "Assumed constants", "That change a ranking", "That move a median gain by over 10%"
    return table(columns, [[len(found), swaps, moving or "None"]])


def cut_link(runs: Runs) -> str:
    runs.asked.append("python scripts/failover.py virtual    # with each profile in turn")
    scenario = runpy.run_path(str(ROOT / "scripts/failover.py"))["scenario"]
    rows = run(scenario, out=runs.folder / "cut", profile=["bcm-1.0", "bcm-1.3", "intel"]).rows
    lines = (
        [
            code(case["profile"]),
            *(one(rows, **case, variant=v)["outage_ms"] for v in ("plain", "mazu")),
        ]
        for case in distinct(rows, "profile")
    )
    return table(["Profile", "Plain", "`--mazu all`"], lines)


def _best_fixed(rows: list[Row], **case: object) -> int:
    fixed = (row for row in rows if row["policy"].startswith(("static", "random")))
    return int(min(row["cost"] for row in fixed if case.items() <= row.items()))


def uni1(runs: Runs) -> str:
    times = "100ms", "500ms", "1s", "5s", "10s"
    fixed = ",".join(f"{kind}:{time}" for kind in ("static", "random") for time in times)
    adaptive, lines = ("smarttime", "smarttime:fifo", "steered"), []
    for flow, sizes in (("pair", "250,500,750,2000"), ("5-tuple", "500,2000")):
        rows = runs(
            f"sweep replay {TRACE} --seeds 1 --set belady=true --set flow={flow} "
            f"--set tcam_size={sizes} \\\n    --set policy={fixed},{','.join(adaptive)}"
        )
        shares = []
        for case in distinct(rows, "tcam_size"):
            best, ours = _best_fixed(rows, **case), [one(rows, **case, policy=p) for p in adaptive]
            shares.append([row["cost"] / best for row in ours])
            lines.append(
                [flow, case["tcam_size"], best, *shares[-1], ours[0]["belady_misses"] / best]
            )
        lines.append(
            [flow, "Geometric mean", None, *map(geometric_mean, zip(*shares, strict=True)), None]
        )
    return table(["Flows", "Entries", "Best fixed", *map(code, adaptive), "Belady's bound"], lines)


def shapes(runs: Runs) -> str:
    fixed = "static:500ms,static:1s,static:5s,static:10s,random:1s,random:5s"
    rows = runs(
        f"experiment timeouts --seed 11 --set tcam_size=100,250 \\\n"
        f"    --set policy={fixed},steered"
    )
    workloads = [each["workload"] for each in distinct(rows, "workload")]
    lines = (
        [
            size,
            *(
                figure(one(rows, **case, policy="steered")["cost"] / _best_fixed(rows, **case), 2)
                for case in ({"tcam_size": size, "workload": w} for w in workloads)
            ),
        ]
        for size in (100, 250)
    )
    return table(["Entries", *map(code, workloads)], lines)
