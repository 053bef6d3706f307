"""Stan programs, through the C interface of BridgeStan.

`source` reads a program and its `data`, `library` calls the interface, `adapter` lets the engine call it too,
and `density` puts them together.
"""
