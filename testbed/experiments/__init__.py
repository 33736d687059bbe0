"""The experiments. Each is one module with an `EXPERIMENT`, and one line here."""

import importlib
from typing import Any, cast

from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.testbed.runner.experiment import Experiment

MODULES = {
    "compare": "compare",
    "robustness": "robustness",
    "write-latency": "mazu.write_latency",
    "inbound-latency": "mazu.inbound_latency",
    "fairness": "maestro.fairness",
    "batching": "maestro.batching",
    "scaling": "maestro.scaling",
    "timeouts": "smarttime.timeouts",
    "replay": "smarttime.replay",
    "shadow-install": "shadow.install",
    "shadow-reactive": "shadow.reactive",
    "shadow-cache": "shadow.cache",
    "failover": "mazu.failover",
    "two-level-te": "mazu.two_level_te",
    "microte": "mazu.microte",
    "line-setup": "fabric.line_setup",
    "flow-setup": "fabric.flow_setup",
    "handover": "fabric.handover",
    "fabric-state": "fabric.state",
}


def find_experiment(name: str) -> Experiment[Any]:
    """Return the experiment of this name, or the one that a scenario file describes."""
    if not name.lower().endswith(".toml"):
        return experiment_kind(name)
    from tcamlab.testbed.scenario.experiment import from_scenario
    from tcamlab.testbed.scenario.model import Scenario

    return from_scenario(Scenario.read(name), name)


def experiment_kind(name: str) -> Experiment[Any]:
    """Return the code that measures and plots an experiment, without reading a scenario file."""
    if name == "scenario" or name.lower().endswith(".toml"):
        from tcamlab.testbed.scenario.experiment import EXPERIMENT

        return EXPERIMENT
    if name not in MODULES:
        raise TcamlabError(unknown("experiment", name, MODULES) + "; or give a scenario's .toml")
    return cast(Experiment[Any], importlib.import_module(f"{__name__}.{MODULES[name]}").EXPERIMENT)
