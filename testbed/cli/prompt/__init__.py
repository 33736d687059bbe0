"""The prompt of `tcamlab run`, and the commands that it adds to Mininet's."""
