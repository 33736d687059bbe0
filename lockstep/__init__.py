"""The bootstrap that puts an unmodified Python controller on a network's virtual clock.

It runs in the user's interpreter, so it needs only the standard library of Python 3.8, and imports
nothing else of tcamlab. One of the controller's threads runs at a time. When all of them wait, the
network gets a turn, and only then does time move. docs/lockstep.md describes what users see.

`launch` is the place to start. `scheduler` has the clock and the turns, `standins` replaces what
the standard library would wait on, and `rpc` replaces the core of grpcio.
"""
