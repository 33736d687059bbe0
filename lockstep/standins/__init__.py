"""Stand-ins for whatever in the standard library waits, tells the time, or varies between runs.

Each module has an `install` function, and changes nothing until that is called.
"""
