"""What clients see of a switch: P4Runtime and gNMI."""
