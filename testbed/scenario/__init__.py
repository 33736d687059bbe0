"""Scenarios: a network, its traffic and a timeline of events, on any clock."""
