"""Maestro: fair dispatch of packet-ins, adaptive batching, and workers."""
