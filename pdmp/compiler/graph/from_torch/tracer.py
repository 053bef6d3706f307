"""Follow a function's argument through one run on real tensors, operator by operator.

Work that does not depend on the argument is simply done, and its results become constants. Every way by
which a value could leave torch, and so be frozen into the graph, is refused.
"""

from __future__ import annotations

import collections
import contextlib
import sys
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Self

import attrs
import numpy as np
import torch
from torch import Tensor

from pdmp._utils.arrays import Floats
from pdmp._utils.torch_internals import DispatchMode, autograd_node, pop_mode, push_mode, unwatched
from pdmp.compiler.graph.from_torch.calls import Calls
from pdmp.compiler.graph.from_torch.known_ranges import known_range
from pdmp.compiler.graph.from_torch.lines import current_line
from pdmp.compiler.graph.from_torch.lowering.rules import NEEDS_DTYPE
from pdmp.compiler.graph.from_torch.schemas import Schema, schema_of
from pdmp.compiler.graph.from_torch.tensor_storages import TensorStorages, tensors_in
from pdmp.compiler.graph.ir import Array, Node, Unsupported, current_graph
from pdmp.compiler.graph.traced import Assumption, Claim, Source
from pdmp.errors import CompilationError, PDMPError

if TYPE_CHECKING:
    from torch._ops import OpOverload

#: The most operators that a function may run on values that depend on its argument. Views are free, and
#: derivatives count only towards the limit on nodes.
MAX_OPERATORS = 50_000

_LONG_LOOP = 1000  # calls of one operator from one line, by which tracing has taken about a second
#: What to call, at once, with a line that is in such a loop.
on_long_loop: ContextVar[Callable[[Source], None] | None] = ContextVar("on_long_loop", default=None)

ESCAPE = (
    "turns a value that depends on the parameters into a Python or NumPy value, as `if`, `.item()`, "
    "`float()`, `math.exp` and `torch.tensor([...])` do; use torch.where, torch's functions and torch.stack"
)
_PLACEMENT = frozenset({"dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking"})
_SHAPE_ONLY = frozenset(
    {"empty_like", "zeros_like", "ones_like", "full_like", "new_empty", "new_empty_strided"}
    | {"new_zeros", "new_ones", "new_full", "is_same_size"}
)
# These are continuous, though torch writes them with comparisons.
_SEAMLESS = {"softshrink", "hardswish", "hardsigmoid", "_prelu_kernel"}


class Tracer(DispatchMode):
    """Sees each ATen operator, those of backward passes included, and adds it to the current graph.

    Parameters
    ----------
    is_strict
        Whether to stop at the first refusal. Otherwise the run goes on, with the numbers that could not be
        followed as opaque nodes, so that its steps are still found.
    """

    def __init__(self, is_strict: bool, point: Floats | None = None) -> None:
        super().__init__()
        self.point = np.zeros(0) if point is None else point
        self.scans: list[dict[Node, Array]] = []  # the rows of each loop's arguments
        self._visits: collections.Counter[tuple[str, str, int]] = collections.Counter()
        self.storages = TensorStorages()
        self.calls = Calls(self.storages)
        self.refusal: CompilationError | None = None
        self.operators = 0
        self.sources: list[Source] = []
        self.assumptions: list[Assumption] = []
        self.claims: list[Claim] = []
        self._is_strict = is_strict
        self._outermost = sys._getframe(1).f_code  # not the frame, which would make a cycle
        self._forward: dict[int, Source] = {}  # the operator behind each of autograd's nodes

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise torch imports its own compiler, which takes seconds.
        return False

    def __enter__(self) -> Self:
        # torch's own method also saves and restores flags that all threads share, so two modes that overlap
        # leave them set. The stack of modes is this thread's alone.
        push_mode(self)
        return self

    def __exit__(self, *exception: object) -> None:
        pop_mode()

    def varies(self, tensor: Tensor) -> bool:
        """Whether a tensor depends on the argument."""
        if self.storages.varies(tensor):
            return True
        # A custom function may have computed it outside torch.
        is_lost = self.refusal is not None and tensor.grad_fn is not None
        if is_lost:
            self.storages.lose(tensor)
        return is_lost

    def refuse(self, name: str, reason: str) -> None:
        """Say that the graph will hold at this point alone. Only the first reason is kept."""
        if self.refusal is None:
            node = autograd_node()
            backward = "" if node is None else f" in the derivative {node.name()}"
            own = Source(name, *current_line(self._outermost))
            place = own.place or self._source(name).place
            self.give_up(CompilationError(f"`{name}`{backward}{place} {reason}."))
        elif self._is_strict:
            raise self.refusal

    def give_up(self, refusal: CompilationError) -> None:
        """Refuse with a whole message."""
        self.refusal = refusal
        current_graph().is_limited = False
        if self._is_strict:
            raise refusal

    def __torch_dispatch__(
        self, func: OpOverload, types: Sequence[type], args: tuple = (), kwargs: dict | None = None
    ) -> object:
        # Other modes, which would change dtypes or take reads for escapes, must not see the tracer's work.
        with unwatched():
            schema = schema_of(func)
            kwargs = kwargs or {}
            if schema.is_view:
                if schema.name == "lift_fresh" and args[0].ndim == 0 and not self.varies(args[0]):
                    self.storages.mark_literal(args[0], True)
                return func(*args, **kwargs)
            if schema.is_random:
                self.refuse(schema.name, "draws random numbers, which a density must not do")
            inputs = [] if schema.name in _SHAPE_ONLY else [*tensors_in([args, *kwargs.values()])]
            targets = [args[i] if i < len(args) else kwargs[name] for i, name in schema.written]
            written = [*tensors_in(targets)]
            if varying := [*filter(self.varies, inputs)]:
                return self._follow(func, schema, args, kwargs, varying, written)
            for tensor in written:
                self.storages.protect(tensor)
            result = func(*args, **kwargs)
            literal = all(map(self.storages.is_literal, inputs))
            for tensor in written or tensors_in(result):
                if "empty" in schema.name:
                    tensor.zero_()  # Stray memory would differ from one trace to the next.
                self.storages.mark_literal(tensor, literal)
            return result

    def _follow(
        self,
        func: OpOverload,
        schema: Schema,
        args: tuple,
        kwargs: dict,
        varying: list[Tensor],
        written: list[Tensor],
    ) -> object:
        """Run an operator on values that vary, and give each of its results an array."""
        if autograd_node() is None:  # not in a derivative
            self.operators += 1
        if self.operators > MAX_OPERATORS:
            self.refuse(
                schema.name,
                f"is past the limit of {MAX_OPERATORS:,} operators; vectorise the loop, or use pdmp.scan",
            )
        written_names = {name for _, name in schema.written}
        options = {key: value for key, value in kwargs.items() if key not in written_names}
        values = None
        try:
            values, parts = self._lower(func, schema, args, options)
        except Unsupported as error:
            self.refuse(schema.name, str(error))
        except PDMPError:
            raise
        except Exception as error:
            if self._is_strict:
                func(*args, **kwargs)  # If the arguments are at fault, torch says so best.
            self.refuse(schema.name, f"cannot be compiled with these arguments ({error!r})")
        if values is not None and parts is not None:  # the operators that it was written in have been noted
            call = self.calls.begin("copy", [None, parts], {}, [*filter(self.varies, tensors_in(parts))])
        else:
            call = self.calls.begin(schema.name.removesuffix("_"), args, options, varying)
        for tensor in written:
            with contextlib.suppress(Unsupported):  # reading it for the rule has already been refused
                self.storages.prepare(tensor)
            self.storages.protect(tensor)
        result = func(*args, **kwargs)
        outputs = written or _as_sequence(result)
        arrays = [None] * len(outputs) if values is None else _as_sequence(values)
        for tensor, array in zip(outputs, arrays, strict=True):
            if isinstance(tensor, Tensor):
                self._write(schema.name, tensor, array)
        if values is None and (schema.escapes or torch.Tag.dynamic_output_shape in func.tags):
            self.calls.escape([*varying, *tensors_in(outputs)], call)
        self.calls.end(call, outputs)
        if call is not None and arrays and arrays[0] is not None and (ends := known_range(call)):
            self.assumptions.append(Assumption(arrays[0], *ends))
        self.note_source(schema.name)
        return result

    def note_source(self, name: str) -> None:
        """Say that the latest nodes come from this operator. A long Python loop shows here."""
        self.sources.append(source := self._source(name))
        if source.file and not source.is_derivative:
            self._visits[name, source.file, source.line] += 1
            if self._visits[name, source.file, source.line] == _LONG_LOOP and (tell := on_long_loop.get()):
                tell(source)

    def _write(self, name: str, tensor: Tensor, array: Array | None) -> None:
        try:
            if array is not None:
                return self.storages.write(tensor, array)
        except Unsupported as error:
            self.refuse(name, str(error))
        self.storages.lose(tensor)

    def _source(self, name: str) -> Source:
        """The operator that has just run, or the one whose derivative it is a part of, with its line."""
        end = len(current_graph().nodes)
        node = autograd_node()
        if node is not None and (forward := self._forward.get(node._sequence_nr())):
            return attrs.evolve(forward, end=end, is_derivative=True)
        here = Source(name, *current_line(self._outermost), end)
        if node is None:
            self._forward.setdefault(torch.autograd._get_sequence_nr() - 1, here)
        return here

    def _lower(self, func: OpOverload, schema: Schema, args: tuple, options: dict) -> tuple[object, object]:
        """The arrays of the results, and their tensors too if the operator was written in terms of others."""
        if schema.escapes:
            raise Unsupported(ESCAPE)
        if schema.name in ("_linalg_det", "_linalg_slogdet") and args[0].is_contiguous():
            args = (args[0].mT,)  # torch factorises the transpose then, and its derivatives count on that.
        arrays = self.storages.read_all
        if schema.rule is not None:
            kept = {key: arrays(value) for key, value in options.items() if key not in _PLACEMENT}
            if schema.rule in NEEDS_DTYPE:
                kept["dtype"] = args[0].dtype
            return schema.rule(*map(arrays, args), **kept), None
        if torch.Tag.dynamic_output_shape in func.tags:
            raise Unsupported("gives a shape that depends on the parameters; use torch.where")
        # torch can write most of its rarer operators in terms of the common ones.
        from torch._decomp import decomposition_table

        pure: OpOverload | None = func
        if schema.name.endswith("_") and not schema.name.endswith("__"):  # it works in place
            overloads = getattr(torch.ops.aten, schema.name[:-1], None)
            pure = getattr(overloads, func._overloadname, None)
        result = NotImplemented
        if pure is not None:
            with self, self.calls.noting(self.calls.is_open and schema.name not in _SEAMLESS):
                result = decomposition_table.get(pure, pure.decompose)(*args, **options)
        if result is NotImplemented:
            raise Unsupported("is not among the operators that can be compiled")
        return arrays(result), None if schema.name in _SEAMLESS else result


def _as_sequence(value: object) -> Sequence:
    return value if isinstance(value, list | tuple) else [value]
