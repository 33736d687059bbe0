"""Networks on any clock, experiments and the `tcamlab` command. docs/api.md describes the API.

The names below are imported when first used, since every switch's process passes through here.
"""

import importlib
import os
from typing import TYPE_CHECKING

# Read by gRPC as it loads. We report its failures ourselves, and only ever fork to exec.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

if TYPE_CHECKING:
    from tcamlab.core.errors import TcamlabError
    from tcamlab.testbed.api.run import Outcome, run
    from tcamlab.testbed.api.testbed import Testbed
    from tcamlab.testbed.scenario.model import Event, Scenario, Traffic

__all__ = ["Event", "Outcome", "Scenario", "TcamlabError", "Testbed", "Traffic", "run"]

_HOMES = {
    "TcamlabError": "core.errors",
    "Testbed": "testbed.api.testbed",
    **dict.fromkeys(("Outcome", "run"), "testbed.api.run"),
    **dict.fromkeys(("Event", "Scenario", "Traffic"), "testbed.scenario.model"),
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"tcamlab.{_HOMES[name]}"), name)
