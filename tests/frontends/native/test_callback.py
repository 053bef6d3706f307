import sys

import numpy as np
import pytest

import pdmp


def half_normal(x):
    return (0.5 * x @ x, x) if x[0] > 0 else (np.inf, None)


def test_a_value_and_a_gradient_are_sampled_up_to_a_wall():
    target = pdmp.Target.from_value_and_gradient(half_normal)
    result = pdmp.sample(target, [1.0, 0.0], stop=pdmp.Stop(ess=2000), seed=1)
    x = result.draws["x"]
    np.testing.assert_allclose(x.mean(axis=(0, 1)), [np.sqrt(2 / np.pi), 0], atol=4 / np.sqrt(2000))
    np.testing.assert_allclose(result.to_arviz(target).sample_stats["lp"], -0.5 * (x * x).sum(-1))


def test_a_bare_simulator_tells_of_a_jump_that_it_has_passed():
    target = pdmp.Target.from_value_and_gradient(lambda x: (0.5 * x @ x + 0.2 * (x[0] > 0), x))
    with pytest.warns(pdmp.ConvergenceWarning, match="The density jumps"):
        pdmp.ZigZag().build().run(target, [0.3], pdmp.Stop(events=200), seed=1)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x, r"must return \(potential, gradient\)"),
        (lambda x: (x, x), "potential must be one real number"),
        (lambda x: (x @ x, x[:1]), "gradient must return real numbers in the shape"),
        (lambda x: (-0.5 * x @ x, x), "gradient is not that of the potential"),
        (lambda x: (np.nan, x), "potential is not finite"),
        (lambda x: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_a_bad_function_is_refused(function, message):
    with pytest.raises(pdmp.TargetError, match=message):
        pdmp.Target.from_value_and_gradient(function).bind([0.5, 1.0])


@pytest.mark.parametrize(
    ("module", "make", "message"),
    [
        ("stanli", lambda: pdmp.Target.from_stan(code="model {}"), r"\.\[stan\]"),
        ("numpyro", lambda: pdmp.Target.from_numpyro(print), r"\.\[numpyro\]"),
        ("pymc", pdmp.Target.from_pymc, r"Python 3\.12" if sys.version_info < (3, 12) else r"\.\[pymc\]"),
    ],
)
def test_a_missing_extra_is_named(module, make, message, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(pdmp.MissingExtraError, match=message):
        make()
