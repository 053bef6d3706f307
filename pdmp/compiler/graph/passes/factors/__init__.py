"""Find the factors of a potential, and compile the partial derivative of one coordinate from just its own.

A family of factors is one scalar formula, with a table of the coordinates and the data that each of its rows
reads (`formulas`). `from_graph` turns the traced graph into one such formula, and `families` cuts that at its
sums. `structure` says which coordinates share a factor. `partials` differentiates each family
(`derivatives`), lays it out by coordinate (`tape`), and compiles it (`emit`).
"""

from pdmp.compiler.graph.passes.factors.emit import HEADER, LINE, NODES
from pdmp.compiler.graph.passes.factors.partials import Partials
from pdmp.compiler.graph.passes.factors.structure import Structure, find_structure
