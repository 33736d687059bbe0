from tcamlab.controller import TimeoutPolicy


class Thrifty(TimeoutPolicy):
    def timeout(self, flow):
        return 0.5 if self.is_crowded() else 10
