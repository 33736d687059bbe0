"""The switch: a P4Runtime server that puts a hardware model in front of a data plane."""
