from tcamlab.controller.timeouts.policy import TimeoutPolicy


class Steered(TimeoutPolicy):
    pass
