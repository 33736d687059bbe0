"""Networks on the virtual clock: the real agents and controller, on links made of timers."""
