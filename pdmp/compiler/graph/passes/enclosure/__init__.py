"""Rewrite a graph so that it takes a stretch of points, and gives bounds that hold on all of it.

The result is a graph like any other, which the same backend compiles. Elementwise operators take their rules
from `operators`, and the others from `movement` and `linalg`.
`rewrite` walks the graph, and `program` runs the stages.
"""
