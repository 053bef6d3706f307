"""Walk a graph, and give each node that depends on the input its enclosure."""

from collections.abc import Sequence

import attrs

from pdmp.compiler.graph import build, loops
from pdmp.compiler.graph.ir import Array, Node, Unsupported, ancestors, span
from pdmp.compiler.graph.operators import OPERATORS
from pdmp.compiler.graph.passes.enclosure.movement import RULES
from pdmp.compiler.graph.taylor import branches, nonlinear
from pdmp.compiler.graph.taylor.branches import Enclosure, Truth
from pdmp.compiler.graph.taylor.taylor_model import DEGREE, FRESH_CREDIT, TaylorModel

_PARTS = DEGREE + 2  # of a Taylor model: its coefficients, and its remainder


@attrs.define
class NoRule(Exception):
    """A node cannot be enclosed. The reason continues a sentence that begins with the operator."""

    node: Node
    reason: str


def enclose(result: Array, argument: TaylorModel) -> TaylorModel:
    """The enclosure of `result`, where the graph's input is `argument`. It joins the current graph."""
    rewrite = _Rewrite()
    nodes = ancestors([result.node])
    rewrite.enclosures |= {node: argument for node in nodes if node.op == "input"}
    rewrite.add_all(nodes)
    return branches.as_number(rewrite.read(result))


@attrs.define
class _Rewrite:
    """The enclosures so far. A node that has none does not depend on the input, and stays as it is."""

    enclosures: dict[Node, Enclosure] = attrs.Factory(dict)
    # One object for each view, so that rules can tell x * x from x * y.
    _views: dict[Array, Enclosure] = attrs.Factory(dict)

    def add_all(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if any(arg.node in self.enclosures for arg in node.args):
                try:
                    self.add(node)
                except Unsupported as error:
                    raise NoRule(node, str(error)) from error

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
        if node.op == "loop":
            return self._loop(node)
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

    def _loop(self, node: Node) -> TaylorModel:
        """A loop that carries each part of each Taylor model."""
        loop = node.detail
        firsts, inputs, _ = loop.split(node.args)
        inner = _Rewrite(dict(self.enclosures))
        steps = []
        for own, stacked in zip(loop.inputs, inputs):
            if stacked.node not in self.enclosures:
                steps.append((own.whole, stacked))
                continue
            outer = self.read(stacked)
            parts = [outer.surely, outer.possibly] if isinstance(outer, Truth) else _parts(outer)
            news = [loops.argument(own.shape, part.kind) for part in parts]
            steps += zip(news, (part.expand(stacked.shape) for part in parts))
            inner.enclosures[own] = Truth(*news) if isinstance(outer, Truth) else _model(news)
        carried = {own: [loops.argument(own.shape) for _ in range(_PARTS)] for own, _ in loop.carries}
        inner.enclosures |= {own: _model(parts) for own, parts in carried.items()}
        inner.add_all(loop.body)
        results = [
            [part.expand(slot.shape) for part in _parts(inner.read(slot.value))] for slot in loop.slots
        ]
        carries = [
            loops.Carry(*each)
            for parts, first, result in zip(carried.values(), firsts, results)
            for each in zip(parts, _parts(self.read(first)), result)
        ]
        found = loops.loop(
            loop.length, carries, steps, [part for result in results[len(firsts) :] for part in result]
        )

        def joined(part: int) -> Array:
            pairs = zip(found[part::_PARTS], loop.slots)
            kept = [rows.slice(0, -slot.rows, None) for rows, slot in pairs]  # of a total, the last row
            return build.concatenate([build.reshape(rows, [rows.size]) for rows in kept], 0)

        return _model([*map(joined, range(_PARTS))])


def _parts(enclosure: Enclosure) -> list[Array]:
    """The coefficients and the remainder, with the same credit at every step."""
    model = branches.as_number(enclosure).with_credit(FRESH_CREDIT)
    return [*map(model.coefficient, range(DEGREE + 1)), model.remainder]


def _model(parts: Sequence[Array]) -> TaylorModel:
    return TaylorModel(tuple(parts[:-1]), parts[-1], FRESH_CREDIT)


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
