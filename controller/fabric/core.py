"""The fabric's standing rules: the pipes, and the corrections that a failure calls for."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from tcamlab.controller import priorities
from tcamlab.controller.fabric import routes
from tcamlab.controller.fabric.aasc import classify
from tcamlab.controller.routing.labels import EXACT, FABRIC_MARK, labelled
from tcamlab.core import program
from tcamlab.core.rules import Action, Match, Rule


class Core:
    """It follows from the cabling alone, so failures and restarts change no vector."""

    def __init__(
        self, cabling: routes.Graph, edges: Collection[str], bits: int | None, host_bits: int
    ) -> None:
        self.edges = dict.fromkeys(edges)
        self.host_bits = host_bits
        self.trees = {edge: routes.shortest_tree(cabling, edge) for edge in edges}
        self.used = {edge: routes.used(tree, cabling, edges) for edge, tree in self.trees.items()}
        self.classes = classify(self.used, bits)

    def locator(self, edge: str, uid: int) -> int:
        """User ids start at 1, so that no locator is 0, the label of a packet in no tunnel."""
        return self.classes.vectors[edge] << self.host_bits | uid

    def pipes(self, switch: str, miss: Action) -> list[Rule]:
        """Highest priority first. A wide rule must not take the packets that should miss: those
        from hosts, and those that have arrived and find no flow rule."""
        rules = [self._rule(labelled(Match(), 0), priorities.MISS, miss)]
        if switch in self.edges:
            rules.append(self._rule(self.toward(switch), priorities.MISS - 1, miss))
        for value, mask, port, priority in self.classes.rules.get(switch, ()):
            match = labelled(Match(), value << self.host_bits, mask << self.host_bits)
            rules.append(self._rule(match, priority, program.forward(port)))
        return rules

    def toward(self, edge: str) -> Match:
        return labelled(Match(), self.locator(edge, 0), EXACT >> self.host_bits << self.host_bits)

    def corrections(self, edge: str, tree: routes.Tree, working: routes.Graph) -> dict[str, Rule]:
        """A rule for each switch at which the pipes would leave the repaired tree."""
        crossed = routes.used(tree, working, self.edges)
        # An edge's own flows name their port, so it needs one only for packets that pass through.
        transit = {working[switch][port] for switch, port in crossed.items()}
        return {
            switch: self._rule(self.toward(edge), priorities.CORRECTION, program.forward(port))
            for switch, port in crossed.items()
            if switch in transit
            and port != (self.used[edge].get(switch) or self.classes.port(switch, edge))
        }

    @staticmethod
    def _rule(match: Match, priority: int, action: Action) -> Rule:
        return Rule(program.TABLE, match, priority, action, metadata=FABRIC_MARK)


def depths(tree: routes.Tree, graph: Mapping[str, Mapping[int, str]]) -> dict[str, int]:
    found: dict[str, int] = defaultdict(int)
    for switch, port in tree.items():
        found[switch] = found[graph[switch][port]] + 1
    return found
