"""The network's side of lockstep, in which a user's Python controller runs on the virtual clock.

The other side is `tcamlab.lockstep`, which runs in the controller's own interpreter.
"""
