"""Arithmetic on stretches of numbers, written as nodes of the IR, from which operators take their rules.

`interval` has plain intervals, and `taylor_model` has Taylor models with their sums and products. `branches`
compares and chooses. `smooth` applies a smooth function, and `nonlinear` says what it must know of each.
"""
