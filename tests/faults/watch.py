"""What must hold after every single write, judged by the data planes' own tables."""

from contextlib import contextmanager
from unittest.mock import patch

from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.controller.flows import Flow, field, flow_match
from tcamlab.core import program

ADDRESSES = flow_match(Flow("0.0.0.0", "0.0.0.0")).mask
LABEL, VERSIONS, PORT = (field(name).shift for name in ("label", "versions", "ingress_port"))


class Watch:
    def __init__(self, network, standing=()):
        """`standing` has the switch and rule of each DROP that must stay, once it is there."""
        self.violations = []
        self._network = network
        self._standing = standing
        self._held = set()
        self._cables = {a: b for x in network.topology.links for a, b in (x[:2], x[1::-1])}
        self._links = {end: link for link in network.topology.links for end in link[:2]}
        hosts = network.topology.hosts
        self._keys = {
            (a, b): flow_match(Flow(hosts[a].ip, hosts[b].ip)).value
            for a in hosts
            for b in hosts
            if a != b
        }

    @contextmanager
    def every_write(self):
        """To the TCAM or to the software layer."""
        try_now = EmbeddedTarget.try_now

        def watched(target, change):
            error = try_now(target, change)
            self.check(change.rule.match if change.rule.table == program.TABLE else None)
            return error

        with patch.object(EmbeddedTarget, "try_now", watched):
            yield

    def check(self, match=None):
        value, mask = (match.value, match.mask & ADDRESSES) if match else (0, 0)
        for pair, key in self._keys.items():
            if not (key ^ value) & mask and (loop := self._loop(pair, key)):
                self._violated(f"{pair} loops: {' '.join(loop)}")
        for switch, rule in self._standing:
            target = self._network.targets.get(switch)
            if target is None or target.engine is None:
                continue
            is_dropped = self._action(switch, program.TABLE, rule.match.value)[0] == "drop"
            if is_dropped and self._is_acknowledged(switch, rule):
                self._held.add((target, rule))
            elif not is_dropped and (target, rule) in self._held:
                self._violated(f"the bystander's rule in {switch} does not hold")

    def _violated(self, what):
        self.violations.append(f"at {self._network._loop.time():.4f} s, {what}")

    def _is_acknowledged(self, switch, rule):
        controller = self._network.control.ours
        table = controller and controller.view.tables[switch]
        return bool(
            controller
            and controller.view.is_connected(switch)
            and table.find(rule)
            and rule.match not in table.unsettled
        )

    def _loop(self, pair, key):
        """The switches that the pair's packets would go round, if they would."""
        switch, port = self._network.topology.hosts[pair[0]].port
        label, versions, seen = 0, None, {}
        while (target := self._network.targets.get(switch)) and target.engine:
            if not label:
                versions = target.engine.tables[program.SETTINGS].default.args[0]
            if (switch, port, label) in seen:
                return [each[0] for each in seen]
            seen[switch, port, label] = None
            packed = key | label << LABEL | versions << VERSIONS | port << PORT
            name, args = self._action(switch, program.TABLE, packed)
            if name not in ("forward", "encap", "decap"):
                break
            out, label = args[0], {"forward": label, "encap": args[-1], "decap": 0}[name]
            if name == "encap":
                out = (*self._action(switch, program.DETOURS, out << 32 | label)[1], out)[0]
            if (switch, out) not in self._links or not self._network.is_up(
                self._links[switch, out]
            ):
                break
            switch, port = self._cables[switch, out]
        return None

    def _action(self, switch, table_name, key):
        """Without touching a counter or an idle timer."""
        engines = [self._network.targets[switch].engine]
        loaded = self._network.agents[switch]._loaded
        if table_name == program.TABLE and hasattr(loaded and loaded.store, "software"):
            engines.append(loaded.store.software.target.engine)
        for engine in engines:
            table = engine.tables[table_name]
            entry = table.lookup(key) or table.default
            name = next(name for name, number in table._numbers.items() if number == entry.action)
            if name != "punt":
                break
        return name, entry.args
