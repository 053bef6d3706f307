"""Stan programs, through the C interface of BridgeStan.

`source` reads a program and its data, `library` calls the interface, and `density` puts them together.
"""
