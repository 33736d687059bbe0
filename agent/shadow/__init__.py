"""ShadowSwitch: a software layer behind the TCAM, which takes writes at once.

`placement` says which entries the TCAM may hold, `tcam_layer` moves them, `promoter` chooses what
to move in the background, and `store` is the one logical table that a client sees.
"""
