"""The experiments of the Maestro paper."""
