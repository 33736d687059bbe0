"""Users' own P4 programs, and the entries that their projects load."""
