"""Idle-timeout policies: how long a flow's rule stays in the TCAM."""

import re
from functools import partial
from pathlib import Path

from tcamlab.controller.timeouts.cache import PolicyFactory
from tcamlab.controller.timeouts.policy import FifoEviction, RandomEviction, Static, TimeoutPolicy
from tcamlab.controller.timeouts.smarttime import SmartTime, SmartTimeFifo
from tcamlab.controller.timeouts.steered import ModifyPenalty, Steered
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.files.plugins import load_subclass
from tcamlab.core.model.profile import Profile

_TIMED = {"static": Static, "random": RandomEviction, "fifo": FifoEviction}
_ADAPTIVE: dict[str, PolicyFactory] = {
    "steered": Steered,
    "smarttime": SmartTime,
    "smarttime:random": SmartTime,
    "smarttime:fifo": SmartTimeFifo,
}

_UNITS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}


def policy_factory(spec: str, profile: Profile | None = None) -> PolicyFactory:
    """Return the factory of the timeout policy that `spec` names.

    `spec` is a policy's name, a name and a duration such as `static:5s`, or the path of a Python
    file that defines a policy.
    """
    name, _, duration = spec.partition(":")
    if spec == "steered" and profile:
        return partial(Steered, rent=ModifyPenalty.of(profile))
    if spec in _ADAPTIVE:
        return _ADAPTIVE[spec]
    if name in _TIMED:
        return partial(_TIMED[name], seconds=_seconds(duration, name))
    if spec.lower().endswith(".py"):
        return load_subclass(Path(spec), TimeoutPolicy)
    known = [*_ADAPTIVE, *(f"{each}:5s" for each in _TIMED)]
    raise TcamlabError(unknown("timeout policy", spec, known) + ", or give a Python file")


def _seconds(duration: str, name: str) -> float:
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(ms|s|min|h)", duration.strip())
    seconds = float(found[1]) * _UNITS[found[2]] if found else 0
    if not 1e-3 <= seconds <= 1e6:
        raise TcamlabError(
            f"{name} needs a duration from 1ms to 277h, with its unit, as in {name}:5s or "
            f"{name}:250ms; got {duration!r}"
        )
    return seconds
