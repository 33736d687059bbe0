"""Keeping BMv2 from sweeping a program's tables for idle entries.

Once a second BMv2 reads the time, goes through each table that has timeouts, and asserts that no
entry was hit later than that (`sweep_entries`, in 1.15.5). A packet that hits one meanwhile aborts
the switch: within a minute if the table is large, and now and then if it is small.

The agent keeps the timers, and needs no sweep. But P4Runtime cannot turn it off, and a table must
have timeouts to tell when an entry was last hit. BMv2 sweeps only the first table that it meets
under each id, though, so we put an empty one ahead of each, in a control that never runs.
"""

import json
from typing import Any

from tcamlab.core.p4runtime.pipeline import Pipeline

_CONTROL = "tcamlab.unswept"


def disable_idle_sweep(pipeline: Pipeline) -> Pipeline:
    """Return the pipeline with an empty decoy table ahead of each table that has timeouts."""
    controls = pipeline.controls() if pipeline.is_json else []
    tables = [table for control in controls for table in control["tables"]]
    if not (ids := dict.fromkeys(each.get("id") for each in tables if each.get("support_timeout"))):
        return pipeline
    decoys = {
        "name": _CONTROL,
        "id": -1,
        "init_table": None,
        "tables": [_empty_table(each) for each in ids],
        "action_profiles": [],
        "conditionals": [],
    }
    program = {**pipeline.program, "pipelines": [decoys, *controls]}
    return Pipeline(pipeline.p4info, json.dumps(program).encode())


def _empty_table(number: int) -> dict[str, Any]:
    return {
        "name": f"{_CONTROL}.{number}",
        "id": number,
        "type": "simple",
        "match_type": "exact",
        "key": [],
        "max_size": 1,
        "support_timeout": True,
        "actions": [],
        "action_ids": [],
        "next_tables": {},
        "base_default_next": None,
    }
