"""Measuring a P4Runtime switch, to find the constants of its profile."""

import json

from tcamlab.testbed.probe.costs import Constants, Probe
from tcamlab.testbed.probe.probed_table import ProbedTable

__all__ = ["Constants", "Probe", "ProbedTable", "as_profile"]


def as_profile(constants: Constants, description: str) -> str:
    """Return the TOML text of a profile with these constants, each marked as fitted."""
    lines = ["format = 1", f"description = {json.dumps(description, ensure_ascii=False)}"]
    for section, values in constants.items():
        lines += ["", f"[{section}]"]
        lines += [
            f"{key}.fitted = {json.dumps(round(value, 4) if isinstance(value, float) else value)}"
            for key, value in values.items()
        ]
    return "\n".join(lines) + "\n"
