"""A row potential must give each row a value of its own."""

import numpy as np
import torch

from pdmp.density.probes import points_around
from pdmp.errors import TargetError
from pdmp.frontends.torch.faults.bind_checks import reporting_failure
from pdmp.frontends.torch.rows import DataModel

# A row's value may differ between batches by rounding: by these shares of itself, and of the mean row's.
_ROW_TOLERANCE = 1e-7
_MEAN_ROW_TOLERANCE = 1e-9


def check_rows_stand_alone(model: DataModel) -> None:
    """Refuse a row potential that gives a row another value in other company. Blocks and batches would."""
    order = torch.from_numpy(np.random.default_rng(0).permutation(model.rows))
    for point in (model.start, points_around(model.start)[0]):
        z = torch.tensor(point)
        try:
            together = model.row_values(z, model.gather(slice(None)))
        except Exception:
            # The checks that follow report a failure at the start, and one beside it is no fault.
            continue
        for subset in (order, order[: (model.rows + 1) // 2], order[-1:]):
            with reporting_failure(f"on {len(subset)} of the rows (it must work on any subset of them)"):
                apart = model.row_values(z, model.gather(subset))
            expected = together[subset]
            mean_size = together.detach().nan_to_num(0.0, 0.0, 0.0).abs().mean().item()
            agrees = torch.isclose(apart, expected, rtol=_ROW_TOLERANCE, atol=_MEAN_ROW_TOLERANCE * mean_size)
            if (~agrees & expected.isfinite()).any():
                # A random function fails here too, and the message covers it.
                raise TargetError(
                    "The row potential gave a row different values in different batches, so it depends on "
                    "other rows or is random. Its value for a row must depend only on that row and the "
                    "parameters. Centre, scale and lag the data before you pass them, and put terms that "
                    "belong to no row in prior=."
                )
