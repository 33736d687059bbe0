"""Everything about a network that is settled, and checked, before anything starts."""

from copy import deepcopy

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.formats.commands import Interpreter
from tcamlab.testbed.formats.topologies import load_topology
from tcamlab.testbed.network.options import STATED_MS, NetworkOptions
from tcamlab.testbed.network.provision import provisions
from tcamlab.testbed.network.switch_specs import apply_choices, switch_specs
from tcamlab.testbed.topo.model import Topology

_THINKING = ("batch_cost_ms", "request_cost_ms", "write_cost_ms", "update_cost_ms")


class NetworkPlan:
    """A network's options applied to its topology: each switch, its program, and extra ports."""

    def __init__(self, options: NetworkOptions, topology: Topology | None = None) -> None:
        self.topology = deepcopy(topology) if topology else load_topology(options.topo)
        apply_choices(self.topology, options)
        self.provisions = provisions(self.topology, options)
        """The program and entries of each switch that starts with any."""
        self.options = _without_unused_controller(options, has_programs=bool(self.provisions))
        self.given_costs = _given_costs(options) if options.controller_command else {}
        """The thinking times of an external controller that the user has set."""
        self.switches = switch_specs(self.topology, self.options, self.provisions)
        ours, edges = self.options.controller, self.topology.edges()
        self.spares_each = options.spare_ports
        if self.spares_each is None:
            self.spares_each = 1 if ours and ours.routing == "fabric" else 0
        self.spare_ports = {
            name: [self.topology.add_port(name) for _ in range(self.spares_each)] for name in edges
        }
        """The free ports of each edge switch, which hosts can move to."""
        has_proxy = options.proxy or (ours and "proxy" in ours.mazu)
        self.proxy_ports = {name: self.topology.add_port(name) for name in edges if has_proxy}
        """The port by which each edge switch reaches Mazu's proxy, if there is one."""
        if len({self.topology.switches[name] for name in self.proxy_ports}) < len(self.proxy_ports):
            raise TcamlabError(
                "the proxy tells switches apart by their device ids, so these must differ"
            )

    @property
    def thinking_ms(self) -> dict[str, float]:
        """An external controller's time for each `batch`, `request`, `write` and `update`.

        It is the same on every profile, `ideal` too, since the controller is the same.
        """
        costs = {name: STATED_MS[name] for name in _THINKING} | self.given_costs
        return {name.removesuffix("_cost_ms"): ms for name, ms in costs.items()}

    def interpreter(self, switch: str) -> Interpreter | None:
        """Return the switch's command interpreter, with its command file's handles, or None."""
        return self.provisions[switch].interpreter if switch in self.provisions else None


def _given_costs(options: NetworkOptions) -> dict[str, float]:
    given = options.controller.model_dump(exclude_unset=True) if options.controller else {}
    given["update_cost_ms"] = options.update_cost_ms
    return {name: given[name] for name in _THINKING if given.get(name) is not None}


def _without_unused_controller(options: NetworkOptions, *, has_programs: bool) -> NetworkOptions:
    """Turn our controller off if the user brings a program or a controller of their own."""
    if not (has_programs or options.controller_command):
        return options
    given = options.controller.model_fields_set if options.controller else set()
    if unused := given.difference(_THINKING if options.controller_command else ()):
        setting = min(unused)
        why = "runs only our program" if has_programs else "does not run"
        raise TcamlabError(f"{setting} has no effect: our controller {why}")
    return options.model_copy(update={"controller": None})
