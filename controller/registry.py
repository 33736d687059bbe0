"""From options to apps."""

from collections.abc import Callable
from pathlib import Path

from tcamlab.controller.app import App
from tcamlab.controller.fabric.app import Fabric
from tcamlab.controller.options import ControllerOptions
from tcamlab.controller.routing.baselines import FloodSetup, PathSetup
from tcamlab.controller.routing.discovery import Discovery
from tcamlab.controller.routing.hosts import HostTracker
from tcamlab.controller.routing.learning import LearningSwitch
from tcamlab.controller.routing.shortest import ShortestPaths
from tcamlab.controller.routing.tunnels import TunnelRouting
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.files.plugins import load_subclass


def _routing(options: ControllerOptions) -> list[App]:
    if options.routing == "fabric":
        return [HostTracker(), Fabric(options.locator_bits, options.host_bits, options.mazu)]
    modes = {
        "shortest": ShortestPaths,
        "tunnels": TunnelRouting,
        "path": PathSetup,
        "flood": FloodSetup,
    }
    return [HostTracker(), modes[options.routing](options.mazu)]


BUILT_IN: dict[str, Callable[[ControllerOptions], list[App]]] = {
    "routing": _routing,
    "learning": lambda options: [LearningSwitch()],
    "discovery": lambda options: [Discovery()],
}


def build_apps(options: ControllerOptions) -> list[App]:
    apps = []
    for name in options.apps or ("routing",):
        if name in BUILT_IN:
            apps += BUILT_IN[name](options)
        elif name.lower().endswith(".py") or "/" in name:
            app_class = load_subclass(Path(name), App)
            try:
                apps.append(app_class())
            except Exception as error:
                raise TcamlabError(f"{name}: {app_class.__name__}() failed: {error!r}") from None
        else:
            raise TcamlabError(unknown("app", name, BUILT_IN) + ", or give a Python file")
    return apps
