"""Raw sockets, netlink and namespaces."""
