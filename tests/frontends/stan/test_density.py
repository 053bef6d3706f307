import ctypes
import json
import multiprocessing
import pickle
import time
import zipfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import stanli
import torch
from scipy import stats
from torch.distributions import HalfNormal, Normal, constraints

import pdmp
from pdmp.frontends.stan import library
from pdmp.frontends.stan.adapter import Turns, adapt
from tests.frontends import one_model

REGRESSION = """
data { int N; vector[N] x; vector[N] y; }
parameters { vector[2] beta; real<lower=0> sigma; }
transformed parameters { vector[N] mu = beta[1] + beta[2] * x; }
model { beta ~ normal(0, 2); sigma ~ normal(0, 1); y ~ normal(mu, sigma); }
generated quantities {
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = normal_lpdf(y[n] | mu[n], sigma);
  real fresh = normal_rng(0, 1);
  int always = 3;
}
"""
DATA = {"N": 30, "x": one_model.X, "y": one_model.Y}
FLATTENED = {"N": 2, "k": np.ones((2, 3)), "j": np.ones(6)}
SUPPORTS = """
parameters {
  matrix[2, 3] m; array[2] vector[3] a; array[2] simplex[3] shares; cholesky_factor_corr[3] chol;
  ordered[3] cuts; vector[0] none; real low; real<lower=low, upper=low + 2> above;
}
model {
  to_vector(m) ~ normal([1, 2, 3, 4, 5, 6]', 1); a[1] ~ std_normal(); a[2] ~ normal(1, 2);
  shares[1] ~ dirichlet([2, 3, 4]'); chol ~ lkj_corr_cholesky(2); cuts ~ std_normal();
  low ~ std_normal(); above ~ normal(m[1, 2] * shares[2, 3], 1);
}
"""


def stan(code, data=None):
    return pdmp.Target.from_stan(code=code, data=data)


def of_x(model):
    return stan(f"parameters {{ real x; }} model {{ {model} }}")


def test_every_kind_of_support_agrees_with_stanli():
    density = stan(SUPPORTS).bind()
    own = stanli.Model(stan_code=SUPPORTS)
    z = np.random.default_rng(0).normal(size=own.n_unconstrained)
    log_density, gradient = own.log_prob_grad(z)
    np.testing.assert_allclose(density.at(z), -np.append(gradient, log_density), rtol=1e-12)
    values = density.constrain(z)
    shapes = {name: value.shape for name, value in values.items()}
    assert shapes == {"m": (2, 3), "a": (2, 3), "shares": (2, 3), "chol": (3, 3), "cuts": (3,)} | {
        "low": (),
        "above": (),
    }
    np.testing.assert_allclose(own.unconstrain(values | {"none": np.zeros(0)}), z)
    np.testing.assert_allclose(density.layout.unconstrain(values, "In x0,"), z)
    assert [p.name for p in density.layout.parameters if not p.constrained] == ["m", "a", "low"]


def test_the_elements_of_a_matrix_are_where_the_program_has_them():
    code = """
    data { matrix[2, 3] centre; }
    parameters { matrix[2, 3] m; array[2] vector[3] a; }
    model {
      for (i in 1:2) for (j in 1:3) {
        m[i, j] ~ normal(centre[i, j], 0.1);
        a[i, j] ~ normal(10 * i + j, 0.1);
      }
    }
    generated quantities { array[2] matrix[3, 2] twice = {m', 2 * m'}; }
    """
    centre = np.array([[11.0, 12.0, 13.0], [21.0, 22.0, 23.0]])
    target = stan(code, {"centre": centre})
    draws = pdmp.sample(target, seed=1).draws
    for name in ("m", "a"):
        np.testing.assert_allclose(draws[name].mean(axis=(0, 1)), centre, atol=0.05)
    np.testing.assert_array_equal(draws["twice"][:, :, 1], 2 * draws["m"].swapaxes(-1, -2))
    density = target.bind({"m": centre, "a": centre})
    assert not density.at(density.start).any()


def test_it_has_the_posterior_and_the_loo_of_the_other_languages(tmp_path):
    (tmp_path / "model.stan").write_text(REGRESSION)
    (tmp_path / "data.json").write_text(json.dumps(DATA, default=np.ndarray.tolist))
    target = pdmp.Target.from_stan(tmp_path / "model.stan", data=tmp_path / "data.json")
    result = pdmp.sample(target, stop=one_model.STOP, seed=1, engine="compiled")
    exported = one_model.assert_right(result, target, "log_lik")
    assert list(result.draws) == ["beta", "sigma", "mu", "log_lik", "fresh", "always"]
    assert "log_lik" not in exported.posterior
    assert stats.kstest(result.draws["fresh"].ravel(), "norm").pvalue > 1e-3
    assert len(np.unique(result.draws["fresh"])) == result.draws["fresh"].size
    result.save(tmp_path / "fit")
    assert pdmp.load(tmp_path / "fit").summary().labels == result.summary().labels


def test_torch_has_them_too():
    def log_likelihood(p):
        return Normal(p["beta"][0] + p["beta"][1] * x, p["sigma"]).log_prob(y)

    def log_density(p):
        prior = Normal(0.0, 2.0).log_prob(p["beta"]).sum() + HalfNormal(1.0).log_prob(p["sigma"])
        return prior + log_likelihood(p).sum()

    x, y = torch.tensor(one_model.X), torch.tensor(one_model.Y)
    target = pdmp.Target.from_log_density(log_density, support={"sigma": constraints.positive})
    result = pdmp.sample(target, {"beta": [0, 0], "sigma": 1}, stop=one_model.STOP, seed=1)
    one_model.assert_right(result, target, "y", log_likelihood=lambda p: {"y": log_likelihood(p)})


def test_generated_quantities_are_seeded_and_do_not_hold_up_the_stop():
    plain = "parameters { real x; } model { x ~ std_normal(); }"
    wild = stan(plain + "generated quantities { real tail = cauchy_rng(0, 1); int rare = x > 4; }")
    first, again, without = (pdmp.sample(target, seed=1) for target in (wild, wild, stan(plain)))
    np.testing.assert_array_equal(first.draws["tail"], again.draws["tail"])
    np.testing.assert_array_equal(first.draws["x"], without.draws["x"])


def test_a_failure_of_the_generated_quantities_does_not_cost_the_draws(monkeypatch):
    code = "parameters { real x; } model { x ~ std_normal(); } generated quantities { "
    with pytest.warns(pdmp.DataWarning, match="NaN at some draws.*Scale parameter"):
        draws = pdmp.sample(stan(code + "real y = normal_rng(0, x); }"), seed=1).draws
    np.testing.assert_array_equal(np.isnan(draws["y"]), draws["x"] < 0)
    monkeypatch.setenv("PDMP_MEMORY_LIMIT", "1e6")
    with pytest.warns(pdmp.DataWarning, match="is left out.*past the limit"):
        result = pdmp.sample(stan(code + "vector[1000] y = rep_vector(x, 1000); }"), seed=1)
    assert list(result.draws) == ["x"]


HALF_NORMAL = stats.halfnorm()
HIDDEN = {
    "reject": ('if (x < 0) reject("below"); x ~ std_normal();', HALF_NORMAL.mean(), HALF_NORMAL.std()),
    "minus infinity": (
        "x ~ std_normal(); if (x < 0) target += negative_infinity();",
        HALF_NORMAL.mean(),
        0.6,
    ),
    "argument": ("x ~ std_normal(); 0 ~ exponential(x);", np.sqrt(np.pi / 2), 0.66),
    "flat, and not at the start": ("x ~ uniform(2, 3);", 2.5, 0.29),
    "jump": ("x ~ std_normal(); if (x > 0) target += log(3);", 0.5 * HALF_NORMAL.mean(), 0.92),
    "gap": ('x ~ normal(1, 1); if (abs(x - 1.5) < 0.05) reject("gap");', 0.9818, 1.0),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_the_default_samples_hidden_walls_and_jumps(name):
    model, mean, sd = HIDDEN[name]
    x = pdmp.sample(of_x(model), stop=pdmp.Stop(ess=4000), seed=1).draws["x"]
    assert x.mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(4000))
    assert x.std() == pytest.approx(sd, rel=0.06)


def test_a_sampler_that_cannot_says_so():
    with pytest.raises(pdmp.TargetError, match=r"Stan says: below.*RandomizedHMC"):
        pdmp.sample(of_x(HIDDEN["reject"][0]), {"x": 1.0}, sampler=pdmp.ZigZag(), seed=1)
    with pytest.warns(pdmp.ConvergenceWarning, match="The density jumps.*near x = "):
        pdmp.sample(of_x("x ~ std_normal(); if (x > 0) target += 0.2;"), sampler=pdmp.ZigZag(), seed=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler", [pdmp.ZigZag(), pdmp.Boomerang(), pdmp.ForwardEventChain(), pdmp.BouncyParticle()], ids=str
)
def test_other_samplers_run(sampler):
    result = pdmp.sample(stan(REGRESSION, DATA), sampler=sampler, seed=1)
    assert result.draws["sigma"].mean() == pytest.approx(one_model.exact()[0]["sigma"], abs=0.02)


def test_a_sticky_sampler_sticks_only_what_has_no_support():
    result = pdmp.sample(stan(REGRESSION, DATA), sampler=pdmp.StickyZigZag(1.0), seed=1)
    assert list(result.inclusion_probabilities) == ["beta", "sigma"]
    assert result.inclusion_probabilities["sigma"] == 1


def test_what_needs_a_graph_says_why_it_cannot_run():
    target = stan(REGRESSION, DATA)
    with pytest.raises(pdmp.CompositionError, match="only for a torch function"):
        pdmp.sample(target, sampler=pdmp.ZigZag(bound=pdmp.ProvedBound()))
    with pytest.raises(pdmp.CompositionError, match="sum over rows"):
        pdmp.sample(target, sampler=pdmp.SubsampledZigZag())
    with pytest.warns(pdmp.FallbackWarning, match="is not a torch function"):
        pdmp.sample(target, sampler=pdmp.LocalZigZag(), seed=1)


def test_a_run_resumes_with_its_own_program_and_data_alone(tmp_path):
    target = stan(REGRESSION, DATA)
    path = tmp_path / "run"
    first = pdmp.sample(target, stop=pdmp.Stop(events=500), seed=1, checkpoint=path)
    stop = pdmp.Stop(events=900)
    unbroken = pdmp.sample(target, stop=stop, seed=1)
    commented = stan(f"// a remark\n{REGRESSION}", DATA)
    for longer in (
        pdmp.sample(commented, stop=stop, resume=first),
        pdmp.sample(target, stop=stop, checkpoint=path),
    ):
        np.testing.assert_array_equal(longer.draws["fresh"], unbroken.draws["fresh"])
        np.testing.assert_array_equal(longer.draws["beta"], unbroken.draws["beta"])
    with pytest.raises(pdmp.InputError, match="the Stan program differs"):
        pdmp.sample(stan(REGRESSION.replace("always = 3", "always = 4"), DATA), resume=first)
    with pytest.raises(pdmp.StorageError, match="the data differ, in y"):
        pdmp.sample(stan(REGRESSION, DATA | {"y": one_model.Y + 1e-12}), checkpoint=path)


@pytest.mark.parametrize("method", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_workers_give_the_same_draws(method):
    target = pickle.loads(pickle.dumps(stan(REGRESSION, DATA)))
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        there = pdmp.sample(target, executor=pool, seed=1)
    np.testing.assert_array_equal(there.draws["fresh"], pdmp.sample(target, seed=1).draws["fresh"])


def test_data_come_as_pandas_has_them():
    code = """
    data { array[3] int k; vector[3] y; array[3] int flag; real whole; real top; matrix[0, 2] none; }
    parameters { real x; } model { x ~ std_normal(); }
    generated quantities { real seen = sum(k) + y[2] + sum(flag) + whole / 2 + is_inf(top) + is_nan(y[3]); }
    """
    frame = pd.DataFrame(
        {"k": [1.0, 2.0, 3.0], "y": [0, 0.25, None], "flag": [True, False, True], "who": "a"}
    )
    data = dict(frame) | {"whole": 1.0, "top": np.inf, "none": np.zeros((0, 2))}
    assert stan(code, data).bind().derive(np.zeros((1, 1, 1)), 0).draws["seen"] == 10.75


@pytest.mark.parametrize(
    ("code", "data", "message"),
    [
        ("parameters {\n real x\n}", None, "Syntax error in 'code', line 3"),
        ("parameters { int k; }", None, "Parameters cannot be integers"),
        (REGRESSION, {"N": 30, "x": one_model.X}, r"\by\b"),
        (REGRESSION, DATA | {"y": one_model.Y[:7]}, "variable name=y"),
        (REGRESSION, DATA | {"y": ["a"] * 30}, r"not arrays of numbers: \['y'\]"),
        (
            "data { matrix[2, 3] m; } parameters { real x; }",
            {"m": np.ones((3, 2))},
            r"'m' has shape \(3, 2\)",
        ),
        ("data { int N; array[N, 3] int k, j; } parameters { real x; }", FLATTENED, "'j' has shape"),
        ("generated quantities { real x = normal_rng(0, 1); }", None, "no free parameters"),
        ("parameters { vector[0] x; }", None, "no free parameters"),
        ("parameters { real x; real y; } model { x ~ std_normal(); }", None, "does not depend on 'y'"),
        ('parameters { real x; } model { reject("never"); }', None, "Stan says: never"),
    ],
)
def test_a_bad_program_gets_stans_own_message(code, data, message):
    with pytest.raises(pdmp.PDMPError, match=message):
        pdmp.sample(stan(code, data))


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        ([0.0, 0.0, 1.0], "must be left out, or be a dict"),
        ({"mu": one_model.X}, "x0 names 'mu'"),
        ({"beta": 0.0}, r"'beta' has shape \(2,\)"),
        ({"sigma": -1.0}, "support"),
        ({"sigma": 0.0}, "support"),
    ],
)
def test_a_bad_start_is_refused(x0, message):
    with pytest.raises(pdmp.InputError, match=message):
        stan(REGRESSION, DATA).bind(x0)


def test_bad_files_are_refused(tmp_path):
    (tmp_path / "text.so").write_text("no library")
    (tmp_path / "data.json").write_text("{'N': 3}")
    for arguments, message in [
        ((tmp_path / "absent.stan",), "cannot be read"),
        ((tmp_path / "text.so",), "not a library built by BridgeStan"),
        ((REGRESSION, tmp_path / "data.json"), "not valid JSON"),
        ((REGRESSION, [1, 2]), "takes a dict"),
        ((), "either the path"),
    ]:
        with pytest.raises(pdmp.InputError, match=message):
            pdmp.Target.from_stan(*arguments)


def test_a_library_is_taken_by_its_path():
    # stanli's own has the interface, and finds its program among the data.
    manifest = {"build_id": stanli.build_id(), "mir": stanli.stan_to_mir(REGRESSION), "name": "model"}
    target = pdmp.Target.from_stan(stanli._runtime_lib_path(), DATA | {"__stanli": manifest})
    expected = pdmp.sample(stan(REGRESSION, DATA), seed=1)
    np.testing.assert_array_equal(pdmp.sample(target, seed=1).draws["beta"], expected.draws["beta"])


def test_threads_take_turns_in_a_library_that_is_not_thread_safe():
    inside = []

    @ctypes.CFUNCTYPE(*library._SIGNATURES["bs_log_density_gradient"])
    def crowd(model, propto, jacobian, x, value, gradient, message):
        inside.append(None)
        time.sleep(0.001)
        ctypes.c_double.from_address(value).value = -len(inside)
        inside.pop()
        return 0

    def potential(function):
        out = np.zeros(2)
        function(np.zeros(1), out)
        return out[1]

    turns = Turns()
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(potential, [adapt(crowd, 0, 1, turns)] * 40)) == {1.0}


def test_a_posterior_of_posteriordb_is_one_call(tmp_path):
    def write(path, content):
        path = tmp_path / "posterior_database" / path
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix != ".zip":
            return path.write_text(content)
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(path.stem, json.dumps(content, default=np.ndarray.tolist))

    entry = {"model_name": "line", "data_name": "dots", "reference_posterior_name": "dots-line"}
    write("posteriors/dots-line.json", json.dumps(entry))
    write("posteriors/other-line.json", json.dumps(entry | {"reference_posterior_name": None}))
    write("models/stan/line.stan", REGRESSION)
    write("data/data/dots.json.zip", DATA)
    chain = {"m[1,1]": [1, 2, 3], "m[1,2]": [4, 5, 6], "sigma": [7, 8, 9]}
    write("reference_posteriors/draws/draws/dots-line.json.zip", [chain, chain])

    (problem,) = pdmp.gallery.posteriordb_problems(tmp_path)
    assert problem.reference["m"].shape == (2, 3, 1, 2)
    assert problem.reference["m"][1, 2, 0].tolist() == [3, 6]
    assert pdmp.gallery.posteriordb(tmp_path, "other-line").reference is None
    comparison = pdmp.compare([pdmp.ZigZag()], [problem], gradients=5000, repeats=1, seed=1)
    assert comparison.runs[0].ess > 100
    with pytest.raises(pdmp.InputError, match=r"nearest names are \['dots-line'"):
        pdmp.gallery.posteriordb(tmp_path, "dots_line")
    with pytest.raises(pdmp.InputError, match="not a clone"):
        pdmp.gallery.posteriordb(tmp_path / "absent", "dots-line")


def test_included_files_are_found_beside_the_program_and_count_as_part_of_it(tmp_path):
    (tmp_path / "model.stan").write_text(
        "parameters { real x; } // generated quantities {\nmodel { x ~ normal(0, 1); }\n#include rest.stan\n"
    )
    (tmp_path / "rest.stan").write_text('generated quantities { real y = x; if (x > 9) reject("far"); }')
    target = pdmp.Target.from_stan(tmp_path / "model.stan")
    assert target.bind().constrain(np.array([10.0]))["x"] == 10
    result = pdmp.sample(target, seed=1)
    np.testing.assert_array_equal(result.draws["y"], result.draws["x"])
    (tmp_path / "rest.stan").write_text("generated quantities { real y = -x; }")
    with pytest.raises(pdmp.InputError, match="the Stan program differs"):
        pdmp.sample(target, resume=result)


def test_a_start_in_a_corner_of_the_support_is_moved_inside():
    model = "x[1] ~ uniform(-1, 0); x[2] ~ uniform(0, 1); x[3] ~ uniform(-1, 0);"
    x = pdmp.sample(stan(f"parameters {{ vector[3] x; }} model {{ {model} }}"), seed=1).draws["x"]
    np.testing.assert_allclose(x.mean(axis=(0, 1)), [-0.5, 0.5, -0.5], atol=4 * 0.29 / np.sqrt(1000))
