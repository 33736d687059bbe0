"""The experiments. Each is one module with an `EXPERIMENT`, and one line here."""

import importlib
from typing import Any

from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.testbed.experiments.frame import Experiment

MODULES = {
    "write-latency": "write_latency",
    "inbound-latency": "inbound_latency",
}


def find_experiment(name: str) -> Experiment[Any]:
    if name not in MODULES:
        raise TcamlabError(unknown("experiment", name, MODULES))
    experiment: Experiment[Any] = importlib.import_module(f"{__name__}.{MODULES[name]}").EXPERIMENT
    return experiment
