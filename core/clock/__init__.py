"""The live and the virtual event loop, and the timers and tasks that run on either."""
