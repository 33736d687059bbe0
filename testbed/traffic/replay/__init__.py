"""Replaying captures and generated traces through a switch and its controller."""
