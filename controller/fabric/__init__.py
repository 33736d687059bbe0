"""Fabric pipes: the core is programmed ahead, and a new flow touches only its two edges."""
