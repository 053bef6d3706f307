"""A density that is only a C function runs through the whole library."""

import functools
import pickle

import attrs
import numba
import numpy as np
import pytest

import pdmp
from pdmp.compiler.objects import NativeFunction
from pdmp.density.layout import Layout, Parameter
from pdmp.frontends.native.pointer import PointerDensity

SCALES = np.array([0.5, 3.0])


@functools.cache
def gaussian():
    vector = numba.types.CPointer(numba.float64)

    @numba.cfunc(numba.void(vector, vector, vector))
    def function(x, out, context):  # the context holds the two scales, and a factor on the gradient
        out[2] = 0.0
        for i in range(2):
            out[i] = context[2] * x[i] / context[i] ** 2
            out[2] += 0.5 * (x[i] / context[i]) ** 2

    return function


@attrs.frozen(eq=False, slots=False)
class Gaussian(PointerDensity):
    factor: float

    def native(self):
        context = np.append(SCALES, self.factor)
        return NativeFunction(gaussian().address, context.ctypes.data, context)


@attrs.frozen(eq=False)
class PointerTarget(pdmp.Target):
    def _build(self, x0):
        layout = Layout((Parameter("x", slice(0, 2), (2,)),), named=False)
        return Gaussian(layout, np.array(x0), self.potential())


@pytest.mark.parametrize("sampler", [None, pdmp.ZigZag()], ids=["default", "zigzag"])
def test_it_is_sampled_by_the_compiled_engine(sampler):
    target = PointerTarget(lambda: 1.0)
    result = pdmp.sample(target, [0.1, 0.1], sampler=sampler, seed=1, engine="compiled")
    np.testing.assert_allclose(result.draws["x"].std(axis=(0, 1)), SCALES, rtol=0.1)


def test_it_is_loaded_again_after_a_pickle():
    density = PointerTarget(lambda: 1.0).bind([0.1, 0.1])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(density)).at(SCALES), [2.0, 1 / 3, 1.0])


def test_a_gradient_that_is_not_the_potentials_is_refused():
    with pytest.raises(pdmp.TargetError, match=r"gradient is not that of the potential in 'x\[0\]'"):
        PointerTarget(lambda: 1.1).bind([0.1, 0.1])
