"""Walk a graph, and give each node that depends on the input its enclosure."""

import attrs

from pdmp.compiler.graph import build
from pdmp.compiler.graph.ir import Array, Node, Unsupported, ancestors, span
from pdmp.compiler.graph.operators import OPERATORS
from pdmp.compiler.graph.passes.enclosure.movement import RULES
from pdmp.compiler.graph.taylor import branches, nonlinear
from pdmp.compiler.graph.taylor.branches import Enclosure, Truth
from pdmp.compiler.graph.taylor.taylor_model import TaylorModel


@attrs.define
class NoRule(Exception):
    """A node cannot be enclosed. The reason continues a sentence that begins with the operator."""

    node: Node
    reason: str


def enclose(result: Array, argument: TaylorModel) -> TaylorModel:
    """The enclosure of `result`, where the graph's input is `argument`. It joins the current graph."""
    rewrite = _Rewrite()
    for node in ancestors([result.node]):
        if node.op == "input":
            rewrite.enclosures[node] = argument
        elif any(arg.node in rewrite.enclosures for arg in node.args):
            try:
                rewrite.add(node)
            except Unsupported as error:
                raise NoRule(node, str(error)) from error
    return branches.as_number(rewrite.read(result))


@attrs.define
class _Rewrite:
    """The enclosures so far. A node that has none does not depend on the input, and stays as it is."""

    enclosures: dict[Node, Enclosure] = attrs.Factory(dict)
    # One object for each view, so that rules can tell x * x from x * y.
    _views: dict[Array, Enclosure] = attrs.Factory(dict)

    def add(self, node: Node) -> None:
        result = self._apply(node)
        if node.kind == "i":
            result = branches.whole(branches.as_number(result))
        self.enclosures[node] = result.rearranged(lambda part: part.expand(node.shape))

    def read(self, array: Array) -> Enclosure:
        if array not in self._views:
            self._views[array] = self._view(array)
        return self._views[array]

    def _view(self, array: Array) -> Enclosure:
        if array.node.op == "undefined":
            array = build.full(array.shape, 0, array.kind)
        whole = self.enclosures.get(array.node)
        if whole is None:
            return Truth(array, array) if array.kind == "b" else TaylorModel.exact(array)
        if array == array.node.whole:
            return whole
        return whole.rearranged(lambda part: build.view(part, array.shape, array.strides, array.offset))

    def _apply(self, node: Node) -> Enclosure:
        if node.op == "take":
            index, table = node.args
            return RULES[node.op](node, self.read(index), self.read(_all_of(table.node)))
        if node.op in RULES:
            return RULES[node.op](node, *map(self.read, node.args))
        if node.op == "div" and (exponent := _logistic_exponent(node.args[1])):
            share = nonlinear.SIGMOID(-branches.as_number(self.read(exponent)))
            return branches.as_number(self.read(node.args[0])) * share
        rule = OPERATORS[node.op].enclose
        if rule is None:
            raise Unsupported("has no rule for enclosing it")
        return rule(*map(self.read, node.args))


def _all_of(node: Node) -> Array:
    """The node's numbers as they lie in memory, which is how a gather counts them."""
    if node.data is None or node.data.flags.c_contiguous:
        return node.whole
    return Array(node, (len(span(node.data)),), (1,), 0)


def _logistic_exponent(divisor: Array) -> Array | None:
    """The x of a divisor 1 + exp(x), as in the derivative of `logaddexp`. Its pieces would enclose badly."""
    terms = build.operands(divisor, "add")
    for one, other in zip(terms, reversed(terms)):
        if one.is_literal(1) and (exponents := build.operands(other, "exp")):
            return exponents[0]
    return None
