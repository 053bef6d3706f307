"""Starts that the library chooses, data on an edge, and supports that are declared wrongly or not at all."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pdmp
from tests.problems.truth import assert_right, cells, quadrature

pyro_target = pdmp.Target.from_pyro
tensor = torch.tensor


def of_site(make):
    return pyro_target(lambda: pyro.sample("x", make()))


class TestStarts:
    @pytest.mark.parametrize("x0", [None, {"other": 0.5}])
    def test_a_start_at_which_the_density_underflows(self, x0):
        def model():
            pyro.sample("other", dist.Normal(0.0, 1.0))
            mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
            law = dist.Normal(mean, 1.0)
            pyro.factor("interval", (law.cdf(tensor(-49.0)) - law.cdf(tensor(-51.0))).log())

        truth = quadrature(
            lambda m: np.log(stats.norm.cdf(-49 - m) - stats.norm.cdf(-51 - m)) - m**2 / 2e4,
            mean=cells(-56, -44, 999),
        )
        assert pyro_target(model).bind(x0).start[0] == (0.5 if x0 else pytest.approx(0, abs=30))
        assert_right(pyro_target(model), x0, truth)

    def test_a_start_at_which_the_gradient_is_undefined(self):
        def model():
            x = pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).to_event(1))
            pyro.sample("cosine", dist.Normal(x[0] / (x @ x).sqrt(), 0.5), obs=tensor(0.5))

        truth = quadrature(lambda c: -2 * (c - 0.5) ** 2, cosine=cells(-1, 1, 999))
        view = lambda d: {"cosine": d["x"][..., 0] / np.linalg.norm(d["x"], axis=-1)}  # noqa: E731
        assert_right(pyro_target(model), None, truth, view)

    def test_a_start_that_the_user_gave_is_not_moved(self):
        def model():
            pyro.factor("pole", pyro.sample("x", dist.Normal(0.0, 1.0)).square().log())

        with pytest.raises(pdmp.TargetError, match="at the starting point"):
            pyro_target(model).bind({"x": 0.0})

    @pytest.mark.parametrize(
        ("law", "data", "text"),
        [
            (lambda a: dist.Beta(2.0, a), [0.3, 1.0], r"at \[1\] of a Beta is exactly 1,"),
            (lambda a: dist.Gamma(a, 1.0), [0.0, 2.0], r"at \[0\] of a Gamma is exactly 0,"),
            (
                lambda a: dist.Dirichlet(a * torch.ones(3)),
                [0.5, 0.5, 0],
                r"at \[2\] of a Dirichlet is exactly 0,",
            ),
        ],
    )
    def test_a_datum_on_an_edge_is_named(self, law, data, text):
        def model(y):
            pyro.sample("y", law(pyro.sample("a", dist.Exponential(1.0))), obs=y)

        with pytest.raises(pdmp.TargetError, match=text):
            pyro_target(model, np.array(data)).bind()


class TestSupports:
    def test_cutpoints_that_are_derived_stay_in_order(self):
        def model(y):
            half = pyro.sample("half", dist.Normal(0.0, 1.0))
            with pyro.plate("rows", len(y)):
                pyro.sample("y", dist.OrderedLogistic(tensor(0.0), torch.stack([-half, half])), obs=y)

        truth = quadrature(lambda h: -(h**2) / 2 + 4 * special.log_expit(-h), half=cells(0, 5, 999))
        assert_right(pyro_target(model, np.array([0, 0, 2, 2])), {"half": 1.0}, truth)

    def test_cutpoints_that_are_ordered_by_their_support_need_no_wall(self):
        def log_density(cuts, y):
            return dist.OrderedLogistic(torch.zeros(3), cuts).log_prob(y).sum() - cuts @ cuts

        target = pdmp.Target.from_log_density(log_density, (np.arange(3),), pdmp.ordered)
        assert not target.bind([-1.0, 1.0]).has_boundary

    def test_a_mixture_of_different_ranges(self):
        def make():
            return dist.MixtureSameFamily(
                dist.Categorical(tensor([0.5, 0.5])), dist.Pareto(tensor([2.0, 1.0]), 6.0)
            )

        parts = stats.pareto(6, scale=np.array([2, 1]))
        mean = parts.mean().mean()
        assert_right(of_site(make), None, {"x": (mean, np.sqrt(parts.moment(2).mean() - mean**2))})

    def test_data_that_only_one_component_can_hold(self):
        y = np.array([1.2, 1.5, 1.1, 2.5, 3.0])

        def model(y):
            weights = dist.Categorical(pyro.sample("w", dist.Dirichlet(torch.ones(2))))
            with pyro.plate("rows", len(y)):
                pyro.sample("y", dist.MixtureSameFamily(weights, dist.Pareto(tensor([1.0, 2.0]), 3.0)), obs=y)

        densities = stats.pareto.pdf(y[:, None], 3, scale=[1, 2])
        truth = quadrature(lambda w: np.log(densities @ [w, 1 - w]).sum(0), w=cells(0, 1, 999))
        assert_right(pyro_target(model, y), None, truth, lambda d: {"w": d["w"][..., 0]})

    @pytest.mark.parametrize(
        "make",
        [
            lambda: dist.ZeroInflatedDistribution(dist.Gamma(2.0, 1.0), gate=torch.full((2,), 0.3)).to_event(
                1
            ),
            lambda: dist.MaskedMixture(tensor([True, False]), dist.Normal(0.0, 1.0), dist.Delta(tensor(0.0))),
        ],
    )
    def test_a_latent_site_with_an_atom_is_refused(self, make):
        with pytest.raises(pdmp.TargetError, match="has an atom"):
            of_site(make).bind()

    @pytest.mark.filterwarnings("ignore:.*rounds them onto it:pdmp.PrecisionWarning")
    def test_a_wide_share_on_another_interval(self):
        def make():
            steps = [dist.transforms.SigmoidTransform(), dist.transforms.AffineTransform(0.0, 100.0)]
            return dist.TransformedDistribution(dist.Laplace(0.0, 12.0), steps)

        z = cells(-200, 200, 9999)
        sd = np.average((100 * special.expit(z) - 50) ** 2, weights=stats.laplace.pdf(z, 0, 12)) ** 0.5
        assert_right(of_site(make), None, {"x": (50.0, sd)})

    def test_an_elu_keeps_its_negative_values(self):
        target = of_site(
            lambda: dist.TransformedDistribution(dist.Normal(0.0, 1.0), dist.transforms.ELUTransform())
        )
        assert_right(
            target,
            None,
            {"z": (0, 1)},
            lambda d: {"z": np.minimum(np.log1p(d["x"]), 0) + np.maximum(d["x"], 0)},
        )
        assert dist.transforms.ELUTransform.codomain is dist.constraints.positive

    @pytest.mark.parametrize("size", [2, 3, 12])
    def test_a_unit_vector(self, size):
        target = pdmp.Target(lambda u: -3 * u[0], support=dist.constraints.sphere)
        angle = cells(0, np.pi, 2000)
        weights = np.exp(3 * np.cos(angle)) * np.sin(angle) ** (size - 2)
        mean = np.average(np.cos(angle), weights=weights)
        truth = {"first": (mean, np.average((np.cos(angle) - mean) ** 2, weights=weights) ** 0.5)}
        result = assert_right(target, np.eye(size)[1], truth, lambda d: {"first": d["x"][..., 0]})
        assert np.linalg.norm(result.draws["x"], axis=-1) == pytest.approx(1.0)

    def test_a_projected_normal_site(self):
        points = np.random.default_rng(0).normal([1.0, 0, 0], 1, (400_000, 3))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        target = of_site(lambda: dist.ProjectedNormal(tensor([1.0, 0.0, 0.0])))
        assert_right(target, None, {"x": (points.mean(0), points.std(0))})

    @pytest.mark.parametrize("where", ["outside", "inside"])
    def test_turning_validation_off_removes_no_wall(self, where):
        with pyro.validation_enabled(where != "outside"):
            made_earlier = dist.Exponential(tensor(1.0)).expand([1])

            def model():
                with pyro.validation_enabled(False):
                    x = pyro.sample("x", dist.Normal(0.0, 1.0))
                    law = made_earlier if where == "outside" else dist.Exponential(tensor(1.0)).expand([1])
                    pyro.sample("delay", law, obs=1 - x.reshape(1))

            cut = stats.truncnorm(-np.inf, 0, 1, 1)
            assert_right(pyro_target(model), None, {"x": (cut.mean(), cut.std())})
