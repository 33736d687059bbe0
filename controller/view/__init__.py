"""What the controller knows: the network, a copy of each switch's table, and who owns each rule."""
