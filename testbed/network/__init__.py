"""A running network, whatever carries its packets: its options, its parts and its faults."""
