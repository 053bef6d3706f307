"""What torch's and Pyro's distributions lack or misstate, put right for as long as a model runs."""

import contextlib
import sys
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributions import Beta, StudentT, constraints

from pdmp.frontends.torch.edges.tails import probability
from pdmp.frontends.torch.incomplete import log_beta_tails, log_student_tails


def _doubles(*values: object) -> list[Tensor]:
    return [torch.as_tensor(value, dtype=torch.float64) for value in values]


def _beta_cdf(law: Beta, value: Tensor) -> Tensor:
    a, b, x = _doubles(law.concentration1, law.concentration0, value)
    return probability(*log_beta_tails(a, b, x, 1 - x))


def _student_cdf(law: StudentT, value: Tensor) -> Tensor:
    df, loc, scale, x = _doubles(law.df, law.loc, law.scale, value)
    return probability(*log_student_tails(df, (x - loc) / scale))


@contextlib.contextmanager
def repaired() -> Iterator[None]:
    """Make the repairs, in the whole process."""
    with contextlib.ExitStack() as undo:
        for law, cdf in ((Beta, _beta_cdf), (StudentT, _student_cdf)):
            if "cdf" not in vars(law):
                law.cdf = cdf  # type: ignore[assignment]
                undo.callback(delattr, law, "cdf")
        # Pyro declares that an ELU is positive, which would cut off its values between -1 and 0.
        if elu := getattr(sys.modules.get("pyro.distributions.transforms.basic"), "ELUTransform", None):
            undo.callback(setattr, elu, "codomain", elu.codomain)
            elu.codomain = constraints.greater_than(-1.0)
        yield
