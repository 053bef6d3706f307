"""Trace one step of a recursion, and make it the body of a loop."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np
import torch
from torch import Tensor

from pdmp._utils.torch_internals import untraced, unwatched
from pdmp.compiler.graph import build
from pdmp.compiler.graph.from_torch.calls import Value
from pdmp.compiler.graph.from_torch.tracer import Tracer
from pdmp.compiler.graph.interpreter import Interpreter
from pdmp.compiler.graph.ir import Array, Node, ancestors, constant
from pdmp.compiler.graph.loops import Carry, argument, loop
from pdmp.compiler.graph.passes.gradient import gradient
from pdmp.compiler.graph.traced import Traced
from pdmp.errors import CompilationError

Tensors = list[Tensor]
Step = Callable[[Tensors, Tensors], tuple[Tensors, Tensors]]  # from carries and inputs to carries and outputs


def trace_scan(tracer: Tracer, step: Step, firsts: Tensors, inputs: Tensors) -> tuple[Tensors, Tensors]:
    """The rows of each carry, from before the first step to after the last, and those of each output."""
    storages, calls = tracer.storages, tracer.calls

    def holding(array: Array, numbers: np.ndarray, like: Tensor, value: Value, has_slope: bool) -> Tensor:
        with unwatched():
            with untraced():
                tensor = torch.tensor(numbers, dtype=like.dtype)
                tensor = tensor.requires_grad_(has_slope and like.is_floating_point()).clone()
                storages.write(tensor, array)
            calls.adopt(tensor, value)
        return tensor

    with unwatched(), untraced():
        outer = [storages.read(tensor) for tensor in (*firsts, *inputs)]
        examples = [tensor.numpy(force=True) for tensor in (*firsts, *(rows[0] for rows in inputs))]
        # Nothing is known yet of a carry, so it may be constant over a region.
        values = [
            *(Value(not x.is_floating_point(), has_plateau=True) for x in firsts),
            *map(calls.kind_of, inputs),
        ]
        calls.hand_over([*firsts, *inputs])
    count, length = len(firsts), len(inputs[0])
    kinds = ["f"] * count + [array.kind for array in outer[count:]]
    arguments = [argument(numbers.shape, kind, numbers) for numbers, kind in zip(examples, kinds)]
    slopes = [True] * count + [rows.requires_grad for rows in inputs]
    given = [*map(holding, arguments, examples, [*firsts, *inputs], values, slopes)]
    nexts, outputs = step(given[:count], given[count:])
    if tracer.refusal is not None:
        raise tracer.refusal
    with unwatched(), untraced():
        results = [storages.read(tensor) for tensor in (*nexts, *outputs)]
        values = [*values[:count], *map(calls.kind_of, outputs)]
        calls.hand_over([*nexts, *outputs])
        carries = [*map(Carry, arguments, outer, results[:count])]
        found = loop(length, carries, [*zip(arguments[count:], outer[count:])], results[count:])
        numbers = Interpreter(found)(tracer.point)
    stacked = [*(rows.slice(0, 0, -1) for rows in found[:count]), *outer[count:]]
    tracer.scans.append({own.node: rows for own, rows in zip(arguments, stacked)})
    tracer.note_source("scan")
    tensors = [*map(holding, found, numbers, [*nexts, *outputs], values, [True] * len(found))]
    return tensors[:count], tensors[count:]


def differentiated(tracer: Tracer, value: Tensor, z: Tensor) -> Tensor:
    """[gradient..., value], by the graph's own reverse pass, since autograd cannot see into a loop."""
    with unwatched(), untraced():
        result = tracer.storages.read(value)
        if any(node.op == "argument" for node in ancestors([result.node])):
            tracer.give_up(CompilationError("A value left the step of a scan other than as its result."))
        if tracer.refusal is not None:
            raise tracer.refusal
        slopes = gradient(result, build.full((), 1.0), len(z))
        tensor = torch.zeros(len(z) + 1, dtype=torch.float64)
        tracer.storages.write(tensor, build.concatenate([slopes, result.unsqueeze(0)], 0))
    return tensor


def with_every_step(traced: Traced, scans: Sequence[dict[Node, Array]]) -> Traced:
    """The trace, with each comparison and claim that a body made once made for all of its steps.

    `scans` has the rows of the arguments of each loop, with inner loops first.
    """

    def lifted(*arrays: Array) -> Sequence[Array]:
        found: Sequence[Array] = arrays
        for rows in scans:
            if used := [node for node in ancestors([array.node for array in found]) if node in rows]:
                shape = build.broadcast_shape(array.shape for array in found)
                inputs = [(own.whole, rows[own]) for own in used]
                # Apart, so that a side that is only data becomes a constant.
                found = [_known(*loop(inputs[0][1].shape[0], [], inputs, [x.expand(shape)])) for x in found]
        return found

    steps, claims = [], []
    for step in traced.steps:
        above, below = lifted(step.above, step.below)
        seams = step.seams if above is step.above else None
        steps.append(attrs.evolve(step, above=above, below=below, seams=seams))
    for claim in traced.claims:
        above, below = lifted(claim.above, claim.below)
        claims.append(attrs.evolve(claim, above=above, below=below))
    decisions = tuple(array for decision in traced.decisions for array in lifted(decision))
    return attrs.evolve(traced, steps=tuple(steps), claims=tuple(claims), decisions=decisions)


def _known(array: Array) -> Array:
    if any(node.op in ("input", "argument") for node in ancestors([array.node])):
        return array
    return constant(Interpreter([array])(np.zeros(0))[0], array)
