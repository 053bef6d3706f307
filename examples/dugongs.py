"""Fit a growth curve to 27 dugongs, print a summary and draw the path: `make demo`."""

from pathlib import Path

import numpy as np
import torch
from torch.distributions import Beta, Normal, constraints

import pdmp


def log_density(p, age, length):
    mean = p["alpha"] - p["beta"] * p["gamma"] ** age
    return Normal(mean, p["sigma"]).log_prob(length).sum() + Beta(7.0, 7 / 3).log_prob(p["gamma"])


reference = pdmp.gallery.dugongs()
positive = constraints.positive
target = pdmp.Target.from_log_density(
    log_density,
    args=(reference.data["age"], reference.data["length"]),
    support={"alpha": positive, "beta": positive, "gamma": constraints.unit_interval, "sigma": positive},
)
x0 = {"alpha": 1.0, "beta": 1.0, "gamma": 0.5, "sigma": 1.0}
result = pdmp.sample(
    target, x0, sampler=pdmp.ZigZag(), stop=pdmp.Stop(ess=20_000), seed=1, keep_skeleton=True
)
print(result, result.summary(), sep="\n\n")

# The reference moments, from a million NUTS draws, are on the unconstrained scale.
draws = result.draws
logit = torch.logit(torch.from_numpy(draws["gamma"])).numpy()
x = np.stack([np.log(draws["alpha"]), np.log(draws["beta"]), logit, np.log(draws["sigma"])], axis=-1)
columns = {
    "mean": x.mean(axis=(0, 1)),
    "reference mean": reference.mean,
    "mcse_mean": pdmp.diagnostics.mcse_mean(x),
    "sd": x.std(axis=(0, 1)),
    "reference sd": reference.sd,
    "mcse_sd": pdmp.diagnostics.mcse_sd(x),
}
labels = ["log alpha", "log beta", "logit gamma", "log sigma"]
print("", pdmp.Table(labels, columns, formats=dict.fromkeys(columns, ".4f")), sep="\n")

picture = Path("output/dugongs-path.png")
picture.parent.mkdir(exist_ok=True)
axes = result.skeletons[0].plot(coordinates=(0, 2), events=600)
axes.set(xlabel=labels[0], ylabel=labels[2])
axes.figure.savefig(picture, dpi=120, bbox_inches="tight")
print(f"\nThe path is drawn in {picture}")
