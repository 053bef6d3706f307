"""Activations and losses. torch could decompose them, but takes seconds to import what that needs."""

import math

from pdmp.compiler.graph.build import apply, full, where
from pdmp.compiler.graph.ir import Array
from pdmp.compiler.graph.lowering.indexing import gather, scatter_along
from pdmp.compiler.graph.lowering.pointwise import (
    clamp,
    decay_of,
    exp,
    log,
    log1p,
    maximum,
    minimum,
    power,
    sigmoid,
)
from pdmp.compiler.graph.lowering.reductions import total
from pdmp.compiler.graph.lowering.rules import RULES, rule


def log_sigmoid(x: Array) -> Array:
    return minimum(x, 0.0) - apply("log1p_unit", decay_of(x))


@rule("softplus")
def _softplus(x: Array, beta: float = 1, threshold: float = 20) -> Array:
    scaled = x * beta
    return where(scaled > threshold, x, (maximum(scaled, 0.0) + apply("log1p_unit", decay_of(scaled))) / beta)


@rule("softplus_backward")
def _softplus_backward(grad: Array, x: Array, beta: float, threshold: float) -> Array:
    return grad * where(x * beta > threshold, 1.0, sigmoid(x * beta))


@rule("elu")
def _elu(x: Array, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Array:
    return where(x > 0.0, x, apply("expm1", x * input_scale) * alpha) * scale


@rule("elu_backward")
def _elu_backward(
    grad: Array, alpha: float, scale: float, input_scale: float, is_result: bool, x: Array
) -> Array:
    slope = x + alpha * scale if is_result else exp(x * input_scale) * (alpha * scale)
    return grad * where(x <= 0.0, slope * input_scale, scale)


def _gelu_gate(x: Array, approximate: str) -> tuple[Array, Array]:
    """The factor by which GELU multiplies x, and its derivative."""
    if approximate == "none":
        return 0.5 + 0.5 * apply("erf", x * math.sqrt(0.5)), exp(-0.5 * (x * x)) / math.sqrt(2 * math.pi)
    scale, cubic = math.sqrt(2 / math.pi), 0.044715
    tanh = apply("tanh", scale * x * (1.0 + cubic * (x * x)))
    return 0.5 + 0.5 * tanh, 0.5 * scale * (1.0 - tanh * tanh) * (1.0 + 3 * cubic * (x * x))


@rule("gelu_backward")
def _gelu_backward(grad: Array, x: Array, approximate: str = "none") -> Array:
    gate, slope = _gelu_gate(x, approximate)
    return grad * (gate + x * slope)


RULES.update(
    {
        "relu": lambda x: maximum(x, 0),
        "threshold_backward": lambda grad, x, threshold: where(x <= threshold, 0.0, grad),
        "log_sigmoid_forward": lambda x: (log_sigmoid(x), decay_of(x)),
        "log_sigmoid_backward": lambda grad, x, buffer: grad * sigmoid(-x),
        "leaky_relu": lambda x, slope=0.01: where(x > 0.0, x, x * slope),
        "leaky_relu_backward": lambda grad, x, slope, is_result: where(x > 0.0, grad, grad * slope),
        "hardtanh": lambda x, low=-1, high=1: clamp(x, low, high),
        "hardtanh_backward": lambda grad, x, low, high: where((x <= low) | (x >= high), 0.0, grad),
        "silu": lambda x: x * sigmoid(x),
        "silu_backward": lambda grad, x: grad * sigmoid(x) * (1.0 + x * sigmoid(-x)),
        "gelu": lambda x, approximate="none": x * _gelu_gate(x, approximate)[0],
    }
)


def _loss(losses: Array, weight: Array | None, reduction: int) -> Array:
    """`reduction` is 0 for none, 1 for the mean and 2 for the sum."""
    losses = losses if weight is None else losses * weight
    if reduction == 0:
        return losses
    return total(losses) / (losses.size if reduction == 1 else 1)


@rule("binary_cross_entropy_with_logits")
def _logistic_loss(
    x: Array, target: Array, weight: Array | None = None, pos_weight: Array | None = None, reduction: int = 1
) -> Array:
    scale = 1.0 if pos_weight is None else (pos_weight - 1.0) * target + 1.0
    return _loss((1.0 - target) * x - scale * log_sigmoid(x), weight, reduction)


@rule("mse_loss")
def _squared_loss(x: Array, target: Array, reduction: int = 1) -> Array:
    return _loss(power(x - target, 2), None, reduction)


@rule("mse_loss_backward")
def _squared_loss_backward(grad: Array, x: Array, target: Array, reduction: int) -> Array:
    return (x - target) * (grad * (2.0 / x.size if reduction == 1 else 2.0))


@rule("binary_cross_entropy")
def _bernoulli_loss(p: Array, target: Array, weight: Array | None = None, reduction: int = 1) -> Array:
    # The floors here and in the derivative are torch's.
    losses = (target - 1.0) * maximum(log1p(-p), -100.0) - target * maximum(log(p), -100.0)
    return _loss(where((p < 0.0) | (p > 1.0), math.nan, losses), weight, reduction)


@rule("binary_cross_entropy_backward")
def _bernoulli_loss_backward(
    grad: Array, p: Array, target: Array, weight: Array | None = None, reduction: int = 1
) -> Array:
    slope = (p - target) / maximum((1.0 - p) * p, 1e-12)
    return _loss(grad * slope, weight, 0) / (p.size if reduction == 1 else 1)


def _labels(target: Array, weight: Array | None, ignored: int) -> tuple[Array, Array, Array]:
    """As columns: which rows count, their classes, and their weights."""
    counts = target.ne(ignored).unsqueeze(-1)
    labels = where(counts, target.unsqueeze(-1), 0)
    weights = 1.0 if weight is None else gather(weight.expand((*target.shape, weight.size)), -1, labels)
    return counts, labels, where(counts, weights, 0.0)


@rule("nll_loss_forward")
def _class_loss(
    x: Array, target: Array, weight: Array | None, reduction: int, ignored: int
) -> tuple[Array, Array]:
    counts, labels, weights = _labels(target, weight, ignored)
    losses = where(counts, -gather(x, -1, labels) * weights, 0.0)
    if reduction == 0:
        return losses, total(weights) if x.ndim == 1 else full((), 0.0)
    return total(losses) / (total(weights) if reduction == 1 else 1.0), total(weights)


@rule("nll_loss_backward")
def _class_loss_backward(
    grad: Array, x: Array, target: Array, weight: Array | None, reduction: int, ignored: int, mass: Array
) -> Array:
    counts, labels, weights = _labels(target, weight, ignored)
    slopes = where(counts, -(grad / mass if reduction == 1 else grad).unsqueeze(-1) * weights, 0.0)
    return scatter_along(full(x.shape, 0.0), -1, labels, slopes)
