"""Building the apps and their parts from the controller's options.

Nothing else asks which techniques are switched on.
"""

from collections.abc import Callable
from ipaddress import IPv4Network
from pathlib import Path
from random import Random

from tcamlab.controller.app import App
from tcamlab.controller.fabric.app import Fabric
from tcamlab.controller.mazu.consistent import OneShot
from tcamlab.controller.mazu.parts import FlowEngineering, Offloading
from tcamlab.controller.mazu.reorder import Reorder
from tcamlab.controller.mazu.steering import Steering
from tcamlab.controller.mazu.supersede import Superseding
from tcamlab.controller.mazu.traffic import MicroTe, TwoLevel
from tcamlab.controller.options import ControllerOptions
from tcamlab.controller.routing.baselines import FloodSetup, PathSetup
from tcamlab.controller.routing.discovery import Discovery
from tcamlab.controller.routing.hosts import HostTracker
from tcamlab.controller.routing.learning import LearningSwitch
from tcamlab.controller.routing.parts import CommitStrategy, PathChooser, RoutingParts, RulePlacer
from tcamlab.controller.routing.shortest import ShortestPaths
from tcamlab.controller.routing.tunnels import TunnelRouting
from tcamlab.controller.switch.order import WriteOrder, as_they_come
from tcamlab.controller.timeouts import policy_factory
from tcamlab.controller.timeouts.policy import TimeoutPolicy
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.files.plugins import load_subclass
from tcamlab.core.model.profile import Profile

_MODES: dict[str, Callable[[RoutingParts], App]] = {
    "shortest": ShortestPaths,
    "tunnels": TunnelRouting,
    "path": PathSetup,
    "flood": FloodSetup,
}


def routing_parts(options: ControllerOptions) -> RoutingParts:
    """Return the path chooser, rule placer and commit strategy for the chosen techniques."""
    mazu = options.mazu
    placer = Superseding() if "supersede" in mazu else RulePlacer()
    return RoutingParts(
        chooser=FlowEngineering() if "fe" in mazu else PathChooser(),
        placer=Offloading(placer) if "ro" in mazu else placer,
        commit=OneShot() if "consistent" in mazu else CommitStrategy(),
    )


def steering(options: ControllerOptions) -> Steering:
    """Return the planner that turns `Steer` commands into rules."""
    is_routed = "routing" in (options.apps or ("routing",))
    may_offload = options.routing == "tunnels" or not is_routed
    return Steering(is_reordered="rr" in options.mazu, may_offload=may_offload)


def write_order(options: ControllerOptions, profile: Profile) -> WriteOrder:
    """Return the order for one switch's writes: by cost with `rr`, or else as they come."""
    return Reorder(profile) if "rr" in options.mazu else as_they_come


def timeout_policy(options: ControllerOptions, profile: Profile, rng: Random) -> TimeoutPolicy:
    """Create the timeout policy of one switch. Raise `TcamlabError` if it fails to start."""
    new_policy = policy_factory(options.timeouts, profile)
    try:
        return new_policy(profile.tcam.entries, rng)
    except Exception as error:
        raise TcamlabError(f"{options.timeouts}: the policy failed to start: {error!r}") from None


def _routing(options: ControllerOptions) -> list[App]:
    parts = routing_parts(options)
    if options.routing == "fabric":
        return [HostTracker(), Fabric(parts, options.locator_bits, options.host_bits)]
    return [HostTracker(), _MODES[options.routing](parts)]


def _microte(options: ControllerOptions) -> list[App]:
    return [MicroTe(engineers="fe" in options.mazu, offloads="ro" in options.mazu)]


def _two_level(options: ControllerOptions, urgent: str = "") -> list[App]:
    try:
        prefixes = [IPv4Network(each) for each in urgent.split("+") if urgent]
    except ValueError as error:
        raise TcamlabError(f"two-level takes prefixes, as two-level:10.0.0.0/30: {error}") from None
    return [TwoLevel(prefixes, engineers="fe" in options.mazu, offloads="ro" in options.mazu)]


BUILT_IN: dict[str, Callable[[ControllerOptions], list[App]]] = {
    "routing": _routing,
    "learning": lambda options: [LearningSwitch()],
    "microte": _microte,
    "two-level": _two_level,
    "discovery": lambda options: [Discovery()],
}


def build_apps(options: ControllerOptions) -> list[App]:
    """Create the apps that the options name, whether built in or in Python files."""
    apps = []
    for name in options.apps or ("routing",):
        if name in BUILT_IN:
            apps += BUILT_IN[name](options)
        elif name.startswith("two-level:"):
            apps += _two_level(options, name.partition(":")[2])
        elif name.lower().endswith(".py") or "/" in name:
            app_class = load_subclass(Path(name), App)
            try:
                apps.append(app_class())
            except Exception as error:
                raise TcamlabError(f"{name}: {app_class.__name__}() failed: {error!r}") from None
        else:
            raise TcamlabError(unknown("app", name, BUILT_IN) + ", or give a Python file")
    return apps
