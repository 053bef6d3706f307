"""The logarithms of both tails of the Gamma, Beta and Student-t distributions, smooth in every argument.

The smaller tail is an integral over log x or logit x, away from the mode, where the density is log-concave.
A fixed rule of quadrature computes it in a few torch operations. So autograd gives the derivatives for the
shapes, and the compiler needs nothing new. The rule is the double exponential one of Takahasi and Mori
(1974), in its form for an integrand that decays exponentially.
"""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from pdmp._utils.torch_internals import unwatched
from pdmp.compiler.graph.from_torch.function import assume, without_steps

Tails = tuple[Tensor, Tensor]

# The nodes run from 1e-13 to 90 widths of the integrand, which leaves a relative error near 1e-11.
_STEP = 0.125
_GRID = np.arange(-26, 38) * _STEP
_NODES = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = _STEP * _NODES * (1.0 + np.exp(-_GRID))
_NEARLY_ZERO = 1e-100  # its square is still a normal number


def log_gamma_tails(shape: Tensor, x: Tensor) -> Tails:
    """log P(X < x) and log P(X > x), where X is Gamma with this shape and a rate of one."""
    with _as_one_smooth_operator():
        ends = x <= 0, x == math.inf
        x = torch.where(ends[0] | ends[1], 1.0, x)
        is_left = x < shape + 1
        way = torch.where(is_left, -1.0, 1.0)
        # On the left it integrates with a shape that is larger by one, whose tail is never long.
        power = shape + is_left
        area = _integral(lambda v: power * (way * v) - x * (way * v).expm1(), (power - x).abs(), x)
        front = shape * x.log() - x - shape.lgamma()
        return _both(front + torch.where(is_left, (1 + x * area) / shape, area).log(), is_left, *ends)


def log_beta_tails(a: Tensor, b: Tensor, x: Tensor, rest: Tensor) -> Tails:
    """log P(X < x) and log P(X > x), where X is Beta(a, b), and `rest` is 1 - x."""
    with _as_one_smooth_operator():
        ends = x <= 0, rest <= 0
        x, rest = (torch.where(ends[0] | ends[1], 0.5, share) for share in (x, rest))
        front = a * x.log() + b * rest.log() + (a + b).lgamma() - a.lgamma() - b.lgamma()
        is_left = x * (b + 1) < rest * (a + 1)
        # By symmetry the right tail is a left one. As for the Gamma, its shape is made larger by one.
        own = torch.where(is_left, a, b)
        near, far = torch.where(is_left, x, rest), torch.where(is_left, rest, x)
        total = a + b + 1
        area = _integral(
            lambda v: -(own + 1) * v - total * (near * (-v).expm1()).log1p(),
            own + 1 - total * near,
            total * near * far,
        )
        return _both(front + ((1 + (a + b) * near * area) / own).log(), is_left, *ends)


def log_student_tails(df: Tensor, t: Tensor) -> Tails:
    """log P(T < t) and log P(T > t), where T is a standard Student-t."""
    with _as_one_smooth_operator():
        ends = t == -math.inf, t == math.inf
        t = torch.where(ends[0] | ends[1], 1.0, t)
        t = torch.where(t.abs() < _NEARLY_ZERO, t + 2 * _NEARLY_ZERO, t)  # or its slope would be lost
        total = df + t * t
        outside = log_beta_tails(df / 2, torch.tensor(0.5), df / total, t * t / total)[0]
        return _both(outside - math.log(2.0), t < 0, *ends)


@contextlib.contextmanager
def _as_one_smooth_operator() -> Iterator[None]:
    with unwatched(), without_steps():
        yield


def _integral(log_integrand: Callable[[Tensor], Tensor], slope: Tensor, curvature: Tensor) -> Tensor:
    """From zero to infinity, of a function that begins at one. Its logarithm has that slope and curvature."""
    width = (1 / (slope + curvature.sqrt())).detach()  # the integral does not depend on it
    nodes, weights = (torch.tensor(part).reshape(-1, *[1] * width.ndim) for part in (_NODES, _WEIGHTS))
    return width * (weights * log_integrand(width * nodes).exp()).sum(0)


def _both(small: Tensor, is_left: Tensor, is_lowest: Tensor, is_highest: Tensor) -> Tails:
    """Both tails, given the logarithm of the one that was computed, and where x is at an end of its range."""
    large = (-small.exp()).log1p()
    lower, upper = torch.where(is_left, small, large), torch.where(is_left, large, small)
    lower = torch.where(is_lowest, -math.inf, torch.where(is_highest, 0.0, lower))
    upper = torch.where(is_highest, -math.inf, torch.where(is_lowest, 0.0, upper))
    for tail in (lower, upper):
        assume(tail, -math.inf, 0.0)
    return lower, upper
