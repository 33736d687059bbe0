"""Control of one switch: its connection, a copy of its table, and the write path."""
