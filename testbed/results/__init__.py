"""What a run has measured: its folder, its summaries, and how they are shown."""
