"""Activations and losses. torch could decompose them, but takes seconds to import what that needs."""

import math

from pdmp.compiler.graph.build import apply, full, where
from pdmp.compiler.graph.from_torch.lowering.indexing import gather, scatter_along
from pdmp.compiler.graph.from_torch.lowering.pointwise import (
    clamp,
    decay_of,
    exp,
    log,
    log1p,
    maximum,
    minimum,
    power,
    sigmoid,
    softplus,
)
from pdmp.compiler.graph.from_torch.lowering.reductions import total
from pdmp.compiler.graph.from_torch.lowering.rules import RULES, rule
from pdmp.compiler.graph.ir import Array, current_graph

# torch's codes for the `reduction` of a loss. Every other code means the sum.
_NO_REDUCTION = 0
_MEAN = 1
# torch's floors in `binary_cross_entropy`: on each logarithm, and on p (1 - p) in the derivative.
_LEAST_LOG = -100.0
_LEAST_VARIANCE = 1e-12
# The cubic coefficient in GELU's approximation by tanh.
_GELU_CUBIC = 0.044715


def log_sigmoid(x: Array) -> Array:
    if current_graph().is_for_enclosure:
        return -softplus(-x)
    return minimum(x, 0.0) - apply("log1p_unit", decay_of(x))


@rule("softplus")
def _softplus(x: Array, beta: float = 1, threshold: float = 20) -> Array:
    scaled = x * beta
    return where(scaled > threshold, x, softplus(scaled) / beta)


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
        gate = 0.5 + 0.5 * apply("erf", x * math.sqrt(0.5))
        slope = exp(-0.5 * (x * x)) / math.sqrt(2 * math.pi)
        return gate, slope
    scale = math.sqrt(2 / math.pi)
    tanh = apply("tanh", scale * x * (1.0 + _GELU_CUBIC * (x * x)))
    gate = 0.5 + 0.5 * tanh
    slope = 0.5 * scale * (1.0 - tanh * tanh) * (1.0 + 3 * _GELU_CUBIC * (x * x))
    return gate, slope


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
    losses = losses if weight is None else losses * weight
    if reduction == _NO_REDUCTION:
        return losses
    return total(losses) / (losses.size if reduction == _MEAN else 1)


@rule("binary_cross_entropy_with_logits")
def _logistic_loss(
    x: Array,
    target: Array,
    weight: Array | None = None,
    pos_weight: Array | None = None,
    reduction: int = _MEAN,
) -> Array:
    scale = 1.0 if pos_weight is None else (pos_weight - 1.0) * target + 1.0
    return _loss((1.0 - target) * x - scale * log_sigmoid(x), weight, reduction)


@rule("mse_loss")
def _squared_loss(x: Array, target: Array, reduction: int = _MEAN) -> Array:
    return _loss(power(x - target, 2), None, reduction)


@rule("mse_loss_backward")
def _squared_loss_backward(grad: Array, x: Array, target: Array, reduction: int) -> Array:
    return (x - target) * (grad * (2.0 / x.size if reduction == _MEAN else 2.0))


@rule("binary_cross_entropy")
def _bernoulli_loss(p: Array, target: Array, weight: Array | None = None, reduction: int = _MEAN) -> Array:
    losses = (target - 1.0) * maximum(log1p(-p), _LEAST_LOG) - target * maximum(log(p), _LEAST_LOG)
    return _loss(where((p < 0.0) | (p > 1.0), math.nan, losses), weight, reduction)


@rule("binary_cross_entropy_backward")
def _bernoulli_loss_backward(
    grad: Array, p: Array, target: Array, weight: Array | None = None, reduction: int = _MEAN
) -> Array:
    slope = (p - target) / maximum((1.0 - p) * p, _LEAST_VARIANCE)
    return _loss(grad * slope, weight, _NO_REDUCTION) / (p.size if reduction == _MEAN else 1)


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
    if reduction == _NO_REDUCTION:
        return losses, total(weights) if x.ndim == 1 else full((), 0.0)
    return total(losses) / (total(weights) if reduction == _MEAN else 1.0), total(weights)


@rule("nll_loss_backward")
def _class_loss_backward(
    grad: Array, x: Array, target: Array, weight: Array | None, reduction: int, ignored: int, mass: Array
) -> Array:
    counts, labels, weights = _labels(target, weight, ignored)
    slopes = where(counts, -(grad / mass if reduction == _MEAN else grad).unsqueeze(-1) * weights, 0.0)
    return scatter_along(full(x.shape, 0.0), -1, labels, slopes)
