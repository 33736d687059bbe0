"""Sweeps: an experiment over a grid of settings and seeds, in parallel, and resumable."""
