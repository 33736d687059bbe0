"""Control of one switch: its connection and its write path."""
