"""A stand-in for grpcio's compiled core, whose calls go to the network's switches.

All of grpcio's Python stays the project's own: stubs, futures, interceptors, request iterators and
exceptions. `calls` has what both of its APIs share. `blocking` and `aio` give that the two shapes
that grpcio expects of its core.
"""
