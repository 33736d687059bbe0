"""Noticing that a controller's real processor time is far more than it is charged in the model."""

from tcamlab.core.record import Origin

_MATTERS_S = 0.02
"""A fifth of the least delay that is a finding."""
_MATTERS_AT_START_S = 0.25
"""A pause of this length can make the network take a controller for ready."""
_SLACK, _OWN_S = 2, 3e-4
"""A busy machine may double the processor time, and lockstep itself takes some at each turn."""


class Strain:
    """Follows how far a real processor would lag behind the controller's clock."""

    def __init__(self) -> None:
        self.is_starting = True
        self.silent_lag_s = 0.0
        """The part of the lag that has built up since its last call or message."""
        self._lag_s = self._worst_s = self._before_call_s = 0.0
        self._line: Origin | None = None
        self._has_called = False

    def add_turn(self, idle_s: float, charged_s: float, processor_s: float) -> None:
        """Count a turn that came after `idle_s` of waiting, and was charged `charged_s`."""
        excess_s = processor_s - _OWN_S - _SLACK * charged_s
        self.silent_lag_s = max(0, self.silent_lag_s - idle_s + excess_s)
        self._worst_s = max(0, self._worst_s - _SLACK * charged_s)  # a later charge counts too
        if not self.is_starting:
            self._lag_s = max(0, max(0, self._lag_s - idle_s) + excess_s)
            self._worst_s = max(self._worst_s, self._lag_s)
        elif self._has_called and excess_s > _MATTERS_AT_START_S:
            self._worst_s = max(self._worst_s, excess_s)

    def add_call(self, line: Origin | None) -> None:
        """Count a call or a message, which the lag so far would have delayed."""
        self._has_called, self.silent_lag_s = True, 0
        if self._worst_s > self._before_call_s:
            self._before_call_s, self._line = self._worst_s, line
        self._worst_s = 0

    def warning(self) -> str | None:
        """Return a warning if real processor time would have delayed a call enough to matter."""
        if self._before_call_s < _MATTERS_S:
            return None
        where = f"its call at {self._line}" if self._line else "a message"
        return (
            f"the controller's real processor time would delay {where} by about "
            f"{float(f'{1000 * self._before_call_s:.1g}'):g} ms, which the virtual clock leaves "
            "out: raise batch_cost_ms, request_cost_ms or update_cost_ms, or use --clock wall"
        )
