"""Runs clients' functions for the server. `server/src/python/` is the other side.

`parent` forks a process for each connection, in which `serve` runs one `task` after another.
"""
