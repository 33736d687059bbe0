"""The experiments. Each is one module with an `EXPERIMENT`, and one line here."""

import importlib
from typing import Any, cast

from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.testbed.experiments.frame import Experiment

MODULES = {
    "compare": "compare",
    "write-latency": "write_latency",
    "inbound-latency": "inbound_latency",
    "fairness": "fairness",
    "batching": "batching",
    "timeouts": "timeouts",
    "replay": "replay",
    "shadow-install": "shadow_install",
    "shadow-reactive": "shadow_reactive",
    "shadow-cache": "shadow_cache",
    "failover": "failover",
    "two-level-te": "two_level_te",
    "microte": "microte",
    "flow-setup": "flow_setup",
    "handover": "handover",
    "fabric-state": "fabric_state",
}


def find_experiment(name: str) -> Experiment[Any]:
    """By its name, or from a scenario file."""
    if not name.lower().endswith(".toml"):
        return experiment_kind(name)
    from tcamlab.testbed.experiments.scenario import from_scenario
    from tcamlab.testbed.scenario.model import Scenario

    return from_scenario(Scenario.read(name), name)


def experiment_kind(name: str) -> Experiment[Any]:
    """What measures and plots it. A scenario's file need no longer exist."""
    module = (
        "scenario" if name == "scenario" or name.lower().endswith(".toml") else MODULES.get(name)
    )
    if module is None:
        raise TcamlabError(unknown("experiment", name, MODULES) + "; or give a scenario's .toml")
    return cast(Experiment[Any], importlib.import_module(f"{__name__}.{module}").EXPERIMENT)
