"""The hardware model as data: profiles, and what a write costs under one."""
