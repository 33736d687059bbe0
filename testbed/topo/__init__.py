"""The description of a network: its switches, hosts and links, and the built-in shapes."""
