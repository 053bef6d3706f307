import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import pdmp
from pdmp.density.oracle import Oracle
from pdmp.errors import StorageError, TargetError
from pdmp.targets import DataTarget, Target

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")

DENSE = np.array([[1.5, 0, 0], [0, 0, 0], [0, -2, 0.25], [3, 0, 1]])
POINT = np.array([0.4, -0.9, 1.3])
FORMATS = {
    "csr_matrix": scipy.sparse.csr_matrix,
    "coo_array": scipy.sparse.coo_array,
    "torch_coo": lambda dense: torch.tensor(dense, dtype=torch.float32).to_sparse(),
    "torch_csr": lambda dense: torch.tensor(dense).to_sparse_csr(),
}


def products(b, X):
    B = torch.stack([b, b.sin()], 1)
    u = X @ b
    terms = [u, u @ X, X.T @ u, b @ X.T, X @ B, B.T @ X.T, torch.mv(X, b), torch.mm(X, B)]
    terms += [torch.sparse.mm(X, B), torch.addmm(b[:2], X, B), torch.nn.functional.linear(X, B.T, b[:2])]
    return sum((k * term.cos()).sum() for k, term in enumerate(terms, 1))


def compiled_at(model, point):
    out = np.empty(len(point) + 1)
    Oracle(model, "compiled").exact().evaluate(point, out)
    return out


@pytest.mark.parametrize("closed_over", [False, True])
@pytest.mark.parametrize("convert", FORMATS.values(), ids=FORMATS)
def test_sparse_products_compile_to_the_dense_values(convert, closed_over):
    X = convert(DENSE)
    target = Target(lambda b: products(b, X)) if closed_over else Target(products, (X,))
    model = target.bind(POINT)
    expected = Target(products, (DENSE,)).bind(POINT).at(POINT)
    np.testing.assert_allclose(model.at(POINT), expected, rtol=1e-12)
    np.testing.assert_allclose(compiled_at(model, POINT), expected, rtol=1e-12)
    assert not hasattr(scipy.sparse.csr_array, "__torch_function__")


def test_a_matrix_that_is_too_large_to_be_dense_compiles():
    X = scipy.sparse.eye_array(1_000_000, 50_000, format="csr")
    model = Target(lambda b, X: 0.5 * ((X @ b) ** 2).sum(), (X,)).bind(np.zeros(50_000))
    point = np.linspace(0, 1, 50_000)
    np.testing.assert_allclose(compiled_at(model, point)[:-1], point)


@pytest.mark.parametrize("rows", [40, 50_500])
@pytest.mark.parametrize("name", ["csr_matrix", "torch_coo"])
def test_sparse_rows_give_the_dense_values(name, rows):
    dense = np.tile(DENSE, (rows // 4, 1))
    y = np.linspace(0, 1, rows)

    def row(b, X, y):
        return (y - X @ b) ** 2 + torch.mv(X, b.sin()) + b @ X.T

    model = DataTarget(row, (FORMATS[name](dense), y)).bind(POINT)
    expected = DataTarget(row, (dense, y)).bind(POINT).at(POINT)
    np.testing.assert_allclose(model.at(POINT), expected, rtol=1e-11)
    np.testing.assert_allclose(compiled_at(model, POINT), expected, rtol=1e-11)


def test_a_product_of_the_wrong_size_and_a_nan_are_refused():
    def potential(b, X):
        return ((X @ b) ** 2).sum() + b @ b

    with pytest.raises(TargetError, match="length 3"):
        Target(potential, (scipy.sparse.csr_array(DENSE),)).bind(np.zeros(4))
    with pytest.raises(TargetError, match=r"NaN.*row 3, at \[3, 0\]"):
        Target(potential, (scipy.sparse.csr_array(np.where(DENSE == 3, np.nan, DENSE)),)).bind(POINT)


def ignoring(b, *data):
    return b @ b


TARGETS = {
    "scipy": lambda dense: Target(ignoring, (scipy.sparse.csr_array(dense),)),
    "torch": lambda dense: Target(ignoring, (torch.tensor(dense).to_sparse(),)),
    "frame": lambda dense: Target(ignoring, (pd.DataFrame(dense).assign(note="text"),)),
    "rows": lambda dense: DataTarget(lambda b, X: (b @ b).expand(len(X)), (scipy.sparse.csr_array(dense),)),
}


@pytest.mark.parametrize("build", TARGETS.values(), ids=TARGETS)
@pytest.mark.filterwarnings("ignore::pdmp.errors.ConvergenceWarning")
def test_a_checkpoint_notices_changed_data_that_the_values_do_not_show(build, tmp_path):
    def run(dense):
        options = {"chains": 1, "seed": 1, "progress": False, "checkpoint": tmp_path / "run.pdmp"}
        return pdmp.sample(build(dense), [0.0], stop=pdmp.Stop(events=50), **options).draws["x"]

    np.testing.assert_array_equal(run(DENSE), run(DENSE.copy()))
    with pytest.raises(StorageError, match="data"):
        run(DENSE[::-1].copy())
