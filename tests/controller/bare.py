"""A network whose controller has no app, so that a test writes the rules."""

from tcamlab.controller import App, Install
from tcamlab.core import frames
from tests.support import virtual


def bare(topology, profile="bcm-1.0", **options):
    return virtual("single:1", profile, options, topology, [App()])


def probe(source, target):
    return frames.udp_headers(f"0.0.0.{source}", f"0.0.0.{target}", 0)


def installs(*parts):
    return [Install(switch, rule) for part in parts for switch in part for rule in part[switch]]
