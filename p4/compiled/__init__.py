"""p4c's output for p4/switch.p4. Regenerate it with `make p4`; never edit it."""
