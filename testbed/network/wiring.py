"""What our controller is told of a network, and what it says of its losses."""

from collections import Counter
from typing import TYPE_CHECKING

from tcamlab.controller import ControllerOptions, Port
from tcamlab.controller.controller import Controller
from tcamlab.controller.switch.connection import Switch
from tcamlab.controller.switch.proxy_link import Attachment
from tcamlab.core.drops import DropListener
from tcamlab.testbed.network.options import STATED_MS

if TYPE_CHECKING:
    from tcamlab.testbed.network.network import Network


def new_controller(
    network: "Network", given: ControllerOptions, on_drop: DropListener
) -> Controller:
    topology, options, switches = network.topology, network.options, []
    for name, device_id in topology.switches.items():
        profile, port = network.profiles[name], network.proxy_ports.get(name)
        profile = profile.behind_software() if options.shadow else profile
        proxy = Attachment(network.proxy, port.number) if network.proxy and port else None
        switches.append(Switch(name, network.devices[name], device_id, profile, proxy))
    links: list[tuple[Port, Port | None]] = [link[:2] for link in topology.links]
    links += [(nic.port, None) for nic in topology.nics]
    links += [(port, None) for ports in network.spare_ports.values() for port in ports]
    costs = {
        name: options.stated_ms(name)
        for name in STATED_MS.keys() & ControllerOptions.model_fields
        if network.models_delays and name not in given.model_fields_set
    }
    chosen = given.model_copy(update={"seed": options.seed, **costs})
    return Controller(switches, chosen, links, network.apps, on_drop)


def drops_of(controller: Controller) -> Counter[str]:
    stats = controller.stats()
    overflow = sum(each["overflow"] for each in stats["switches"].values())
    return Counter(stats["drops"], controller_overflow=overflow)
