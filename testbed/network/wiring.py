"""Building our controller for a network: what it is told of the switches, links and costs."""

from collections.abc import Mapping, Sequence

from tcamlab.controller import App, ControllerOptions, Port
from tcamlab.controller.controller import Controller
from tcamlab.controller.switch.connection import Switch
from tcamlab.controller.switch.proxy_link import Attachment
from tcamlab.core.drops import DropListener
from tcamlab.core.p4runtime.device import Device
from tcamlab.testbed.network.network_plan import NetworkPlan
from tcamlab.testbed.network.options import STATED_MS


def new_controller(
    plan: NetworkPlan,
    devices: Mapping[str, Device],
    proxy: Device | None,
    apps: Sequence[App] | None,
    on_drop: DropListener,
    *,
    models_delays: bool,
) -> Controller:
    """Return our controller, not yet started. With `models_delays`, it pays the stated costs."""
    topology, options, given = plan.topology, plan.options, plan.options.controller
    assert given is not None
    switches = []
    for name, device_id in topology.switches.items():
        spec, port = plan.switches[name], plan.proxy_ports.get(name)
        profile = spec.profile.behind_software() if spec.shadow else spec.profile
        attachment = Attachment(proxy, port.number) if proxy and port else None
        switches.append(Switch(name, devices[name], device_id, profile, attachment))
    links: list[tuple[Port, Port | None]] = [link[:2] for link in topology.links]
    links += [(nic.port, None) for nic in topology.nics]
    links += [(port, None) for ports in plan.spare_ports.values() for port in ports]
    costs = {
        name: options.stated_ms(name)
        for name in STATED_MS.keys() & ControllerOptions.model_fields
        if models_delays and name not in given.model_fields_set
    }
    chosen = given.model_copy(update={"seed": options.seed, **costs})
    return Controller(switches, chosen, links, apps, on_drop)
