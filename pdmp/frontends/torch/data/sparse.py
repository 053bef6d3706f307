"""Products with a sparse matrix as a gather and a scatter, which compile, at the cost of the non-zeros."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import torch
from torch import Tensor

from pdmp._utils.torch_internals import untraced
from pdmp.frontends.torch.context import SharedChange

_PRODUCTS = {"matmul", "__matmul__", "mm", "mv", "spmm", "_sparse_mm"}
_SUMS_WITH_PRODUCTS = {"addmm", "addmv", "_sparse_addmm"}
_TRANSPOSES = (Tensor.T.__get__, Tensor.mT.__get__)  # type: ignore[attr-defined]

_thread = threading.local()


def is_scipy_sparse(value: object) -> bool:
    """Tell a scipy sparse matrix, without importing scipy."""
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(value) and value.ndim == 2  # type: ignore[attr-defined]


def is_sparse(value: object) -> bool:
    """Tell a real, constant sparse matrix of scipy or torch."""
    if not isinstance(value, Tensor):
        return is_scipy_sparse(value)
    if value.layout == torch.strided or value.requires_grad or value.is_complex():
        return False
    return value.ndim == 2 and value.dense_dim() == 0


@attrs.frozen(eq=False)
class SparseMatrix:
    """A matrix as a list of entries. Those in the same place add up."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Any) -> "SparseMatrix":
        """List the entries of a scipy or torch sparse matrix."""
        if isinstance(matrix, cls):
            return matrix
        with untraced():
            if isinstance(matrix, Tensor):
                listed = matrix.to_sparse_coo()
                rows, columns = listed._indices()
                values = listed._values().double()
            else:
                listed = matrix.tocoo()
                rows = torch.from_numpy(listed.row.astype(np.int64))
                columns = torch.from_numpy(listed.col.astype(np.int64))
                values = torch.from_numpy(listed.data.astype(np.float64, casting="same_kind"))
        return cls(rows=rows, columns=columns, values=values, shape=(matrix.shape[0], matrix.shape[1]))

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.columns, self.rows, self.values, self.shape[::-1])

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, dense: Tensor) -> Tensor:
        return self._multiply(dense, axis=max(0, dense.ndim - 2))

    def __rmatmul__(self, dense: Tensor) -> Tensor:
        return self.T._multiply(dense, axis=dense.ndim - 1)

    dot = matmul = mm = mv = __matmul__

    @classmethod
    def __torch_function__(cls, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        return _product(func.__name__, args, kwargs or {})

    def to_dense(self) -> Tensor:
        """Return the matrix with its zeros."""
        return torch.zeros(self.shape).index_put((self.rows, self.columns), self.values, accumulate=True)

    def to_scipy(self) -> Any:
        """Return the matrix in compressed rows, sorted, with no duplicates and no stored zeros."""
        import scipy.sparse

        places = (self.rows.numpy(), self.columns.numpy())
        matrix = scipy.sparse.csr_array((self.values.numpy(), places), shape=self.shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def _multiply(self, dense: Tensor, axis: int) -> Tensor:
        # A gather from too long a vector would not fail by itself.
        if dense.ndim == 0 or dense.shape[axis] != self.shape[1]:
            raise RuntimeError(
                f"size mismatch: a product with a sparse matrix needs an axis of length {self.shape[1]}, but "
                f"the other factor has shape {tuple(dense.shape)}"
            )
        after = dense.shape[axis + 1 :]
        terms = dense.index_select(axis, self.columns) * self.values.reshape(-1, *[1] * len(after))
        return torch.zeros(*dense.shape[:axis], self.shape[0], *after).index_add(axis, self.rows, terms)


def _is_matrix(value: object) -> bool:
    return isinstance(value, SparseMatrix) or is_sparse(value)


def _is_dense(value: object) -> bool:
    return isinstance(value, Tensor) and value.layout == torch.strided


def _times(left: Any, right: Any) -> Any:
    if _is_matrix(left) and _is_dense(right):
        return SparseMatrix.of(left) @ right
    if _is_dense(left) and _is_matrix(right):
        return SparseMatrix.of(right).__rmatmul__(left)
    return NotImplemented


def _product(name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Compute a call that multiplies a sparse matrix and a dense tensor, or return NotImplemented."""
    if name in _PRODUCTS and len(args) == 2 and not kwargs:
        return _times(*args)
    if name == "__rmatmul__":
        return _times(args[1], args[0])
    if name in _SUMS_WITH_PRODUCTS and len(args) == 3 and kwargs.keys() <= {"alpha", "beta"}:
        product = _times(args[1], args[2])
        if product is not NotImplemented and _is_dense(args[0]):
            return kwargs.get("beta", 1) * args[0] + kwargs.get("alpha", 1) * product
    if name == "linear" and _is_matrix(args[0]) and len(args) > 1 and _is_dense(args[1]):
        bias = args[2] if len(args) > 2 else kwargs.get("bias")
        product = _times(args[0], args[1].t())
        return product if bias is None else product + bias
    return NotImplemented


def call_with_sparse(func: Callable[..., object], /, *args: Any, **kwargs: Any) -> object:
    """Make a call of torch with a sparse matrix among its arguments, in a way that can be traced."""
    product = _product(getattr(func, "__name__", ""), args, kwargs)
    if product is not NotImplemented:
        return product
    others = [value for value in (*args, *kwargs.values()) if not is_sparse(value)]
    if any(isinstance(value, Tensor | list | tuple) for value in others):
        return func(*args, **kwargs)  # these may depend on the parameters
    with untraced():
        # Torch's compressed layouts have `t()` but not `T`.
        return args[0].t() if func in _TRANSPOSES else func(*args, **kwargs)


def _deferring(method: Callable[[object, object], object]) -> Callable[[object, object], object]:
    def multiply(self: Any, other: object) -> object:
        if getattr(_thread, "depth", 0) and isinstance(other, Tensor) and other.ndim and self.ndim == 2:
            return torch.matmul(self, other)
        return method(self, other)

    return multiply


@contextlib.contextmanager
def _patch_scipy() -> Iterator[None]:
    import scipy.sparse

    base: Any = next(cls for cls in scipy.sparse.csr_array.__mro__ if "__matmul__" in vars(cls))
    legacy: Any = scipy.sparse.spmatrix  # for which * is the matrix product
    matmul = base.__matmul__
    mul = legacy.__mul__
    base.__matmul__ = _deferring(matmul)
    legacy.__mul__ = _deferring(mul)
    # With this attribute, torch's functions hand such an argument to the active mode.
    base.__torch_function__ = classmethod(lambda *call, **options: NotImplemented)
    try:
        yield
    finally:
        base.__matmul__ = matmul
        legacy.__mul__ = mul
        del base.__torch_function__


_scipy_patch = SharedChange(_patch_scipy)


@contextlib.contextmanager
def scipy_operands() -> Iterator[None]:
    """Send this thread's products of a scipy matrix and a tensor to torch, where a mode can rewrite them."""
    if "scipy.sparse" not in sys.modules:
        yield
        return
    _thread.depth = getattr(_thread, "depth", 0) + 1
    try:
        with _scipy_patch:
            yield
    finally:
        _thread.depth -= 1
