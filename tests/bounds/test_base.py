"""A user's parts run alike whether or not they name the type of their memory."""

import attrs
import cloudpickle
import numpy as np
import pytest

import pdmp
from tests.helpers import normal


@attrs.define
class Windows:
    count: int = 0


class Planning:
    """Bounds the Zig-Zag's rate on a standard normal, in windows of two lengths by turns."""

    def init(self, ray):
        return Windows()

    def plan(self, ray, memory, envelope):
        memory.count += 1
        envelope.affine(ray.rate(0.0), float(ray.size), 1.0 + memory.count % 2)


@attrs.frozen
class PlainBound(Planning, pdmp.BoundStrategy):
    pass


@attrs.frozen
class TypedBound(Planning, pdmp.BoundStrategy[Windows]):
    pass


@attrs.frozen
class PlainRate(pdmp.SwitchingRate):
    def signed(self, state, gradient, out):
        out[:] = state.velocity * gradient


@attrs.define
class Gradient:
    exact: object


@attrs.frozen
class TypedRate(pdmp.SwitchingRate[Gradient]):
    def signed(self, state, gradient, out):
        out[:] = state.velocity * gradient

    def init(self, oracle, preconditioner):
        return Gradient(oracle.exact())

    def estimate(self, memory, position, out):
        return super().estimate(memory.exact, position, out)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["python", "compiled"])
def test_the_type_parameter_changes_nothing(engine):
    def run(rate, bound):
        simulator = pdmp.ZigZag(rate=rate, bound=bound).build()
        return simulator.run(normal, [0.5, -0.3], pdmp.Stop(events=50), seed=1, engine=engine)

    plain = run(PlainRate(), PlainBound())
    typed = run(TypedRate(), TypedBound())
    assert plain.engine == typed.engine == engine
    assert plain.stats.bound_violations == 0
    assert plain.stats == typed.stats
    np.testing.assert_allclose(plain.positions, typed.positions)


def test_a_typed_part_travels_to_a_worker_by_value():
    @attrs.frozen
    class Local(Planning, pdmp.BoundStrategy[Windows]):
        pass

    assert cloudpickle.loads(cloudpickle.dumps(Local())) == Local()
