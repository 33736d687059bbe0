"""Readers of the files that users already have: topologies, programs, rules and captures."""
