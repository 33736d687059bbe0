"""The experiments of the fabric paper."""
