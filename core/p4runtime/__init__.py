"""Speaking P4Runtime: a program's schema, the codec, a client, and its transports."""
