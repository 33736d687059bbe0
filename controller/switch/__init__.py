"""The controller's hold on one switch: its connection, a copy of its table, and the write path."""
