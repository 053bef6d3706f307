"""Compile a function of one vector to native code, by way of a graph.

`from_torch` traces a function into the IR of `ir`, `operators`, `build` and `matrices`, and gives the result
as a `traced.Traced`. Nothing else here imports torch. Each of the `passes` takes that graph, and gives a
graph or a table. `interpreter` runs a graph in NumPy. `program` has `backend` turn it into machine code,
which `agreement` checks. `llvm` has the means of writing assembly, and `taylor` the arithmetic of enclosures.
"""
