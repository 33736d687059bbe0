"""Running a scenario on `ideal` and on each of some profiles."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tcamlab.core.model.profile import load_profile
from tcamlab.testbed.backends.dilation import Dilate
from tcamlab.testbed.backends.mode import DEFAULT_CLOCK, ClockName, TargetName
from tcamlab.testbed.network.external_controller import ControllerFailed
from tcamlab.testbed.results.data import Result
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.runner.plan import Plan
from tcamlab.testbed.scenario import experiment as scenario
from tcamlab.testbed.scenario.model import Scenario

PROFILES = ("bcm-1.3", "tofino", "hp-5406zl")
_TOLERANCE_MS = 10
"""The lag that does not spoil a check: a tenth of the least saving that is a finding."""


def plan_check(
    path: Path,
    profiles: Sequence[str],
    clock: ClockName,
    seed: int,
    target: TargetName,
    dilate: Dilate | None,
) -> Plan:
    """Return the plan that runs a scenario on `ideal`, and then on each profile.

    Each profile is every switch's, whatever the scenario says. `ideal` has no `tcam_size`. Unless a
    clock is named, it is the virtual one, or the wall's for a controller that needs that.
    """
    given, names = Scenario.read(path), list(dict.fromkeys(["ideal", *(profiles or PROFILES)]))
    for name in names:
        load_profile(name)
    cases = []
    for name in names:
        hardware = {"profile": name, "profiles": {}} | (
            {"tcam_size": None} if name == "ideal" else {}
        )
        variants = {variant: each | hardware for variant, each in given.variants.items()}
        cases += [
            {**({"variant": variant} if variant else {}), **hardware, "variants": variants}
            for variant in variants or [""]
        ]
    experiment = replace(scenario.from_scenario(given, str(path)), cases=cases, measure=_measure)
    is_open = clock is DEFAULT_CLOCK and dilate is None  # only real time can be dilated
    plan = Plan.make(experiment, {}, "virtual" if is_open else clock, seed, target, dilate)
    varied = ["variant", "profile"] if given.variants else ["profile"]
    return replace(plan, varied=varied, may_use_wall=is_open)


async def _measure(case: Scenario, lab: Lab) -> Result:
    """Measure a scenario. A crash on hardware becomes a row, so that it can be explained."""
    lab.tolerance_ms = _TOLERANCE_MS
    try:
        result = await scenario.measure(case, lab)
    except ControllerFailed as failure:
        if case.profile == "ideal":
            raise
        return Result({"controller_failed": True}, {}, [str(failure)])
    if case.profile == "ideal":
        lab.lags.pop("write", None)  # any time at all is more than it models
    return result
