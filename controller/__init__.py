"""The controller, and the public interface for writing apps and timeout policies."""

from tcamlab.controller.app import App
from tcamlab.controller.commands import (
    Command,
    Count,
    Host,
    InOrder,
    Install,
    PacketIn,
    Port,
    Remember,
    Remove,
    Send,
)
from tcamlab.controller.options import ControllerOptions
from tcamlab.controller.steer import Bundle, Steer
from tcamlab.controller.timeouts.policy import Removal, TimeoutPolicy
from tcamlab.controller.view.network import View
from tcamlab.core.errors import TcamlabError
from tcamlab.core.program import DROP, PUNT, forward, rule
from tcamlab.core.rules import Rule

__all__ = [
    "DROP",
    "PUNT",
    "App",
    "Bundle",
    "Command",
    "ControllerOptions",
    "Count",
    "Host",
    "InOrder",
    "Install",
    "PacketIn",
    "Port",
    "Remember",
    "Removal",
    "Remove",
    "Rule",
    "Send",
    "Steer",
    "TcamlabError",
    "TimeoutPolicy",
    "View",
    "forward",
    "rule",
]
