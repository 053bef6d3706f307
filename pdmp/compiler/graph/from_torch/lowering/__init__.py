"""torch's operators in terms of the IR. Importing a module fills `RULES` with its family."""

from pdmp.compiler.graph.from_torch.lowering import indexing, linalg, networks, pointwise, reductions
from pdmp.compiler.graph.from_torch.lowering.rules import RULES
