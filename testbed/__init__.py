"""Networks on either clock, traffic, experiments, and the `tcamlab` command."""
