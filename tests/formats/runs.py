"""The runs that the stored files hold. Run as a script, it writes those of a new format version."""

import warnings
from pathlib import Path

import attrs
import numpy as np
import torch
from torch.distributions import constraints

import pdmp

X0 = {"mu": [0.0, 0.0], "scale": 1.0}
SUPPORT = {"scale": constraints.positive}
EVENTS = 100
# Between them, they have the memory of every kind of part.
SAMPLERS = {
    "default": None,
    "sticky": pdmp.StickyZigZag({"mu": [1.0, np.inf]}),
    "paper": pdmp.AutomaticZigZag(),
    "grid": pdmp.Boomerang(bound=pdmp.GridBound()),
    "subsampled": pdmp.SubsampledZigZag(automatic=False),
    "gpd": pdmp.SubsampledZigZag.from_paper(sample_size=40, t_max=0.5),
}
SINCE_VERSION_3 = {"jumping": pdmp.StickyHMC({"mu": [1.0, np.inf]}), "tempered": pdmp.Tempered()}


def potential(p):
    """mu is normal about (0, 3), and scale is Gamma(4, 1)."""
    return 0.5 * (p["mu"][0] ** 2 + (p["mu"][1] - 3) ** 2) + p["scale"] - 3 * torch.log(p["scale"])


def target_for(sampler):
    if isinstance(sampler, pdmp.SubsampledZigZag):
        shares = np.linspace(0.5, 1.5, 200) / 200
        return pdmp.DataTarget(lambda p, share: share * potential(p), (shares,), support=SUPPORT)
    return pdmp.Target(potential, support=SUPPORT)


def run(sampler, events, **options):
    stop = pdmp.Stop(events=events)
    return pdmp.sample(
        target_for(sampler), X0, sampler=sampler, stop=stop, chains=2, draws=50, seed=1, **options
    )


def chain_potential(x):
    """A long chain of correlation, for which the default takes RandomizedHMC in sparse coordinates."""
    return torch.sqrt(1 + x.diff() ** 2).sum() + 0.5 * x[0] ** 2


def run_chain(events, **options):
    stop = pdmp.Stop(events=events)
    return pdmp.sample(
        pdmp.Target(chain_potential), np.zeros(40), stop=stop, chains=1, draws=20, seed=1, **options
    )


def run_local(events, **options):
    options |= {"sampler": pdmp.LocalZigZag(1.0), "stop": pdmp.Stop(events=events)}
    return pdmp.sample(pdmp.Target(chain_potential), np.ones(40), chains=1, draws=20, seed=1, **options)


def funnel_potential(x):
    """Neal's funnel, for which the default takes RandomizedHMC in straightened coordinates."""
    return x[0] ** 2 / 18 + 0.5 * (x[1:] ** 2).sum() * torch.exp(-x[0]) + 2 * x[0]


def run_funnel(events, **options):
    stop = pdmp.Stop(events=events)
    return pdmp.sample(funnel_potential, np.zeros(5), stop=stop, chains=2, draws=20, seed=1, **options)


def write(folder):
    from pdmp.density.oracle import Oracle
    from pdmp.inference.chain import Chain
    from pdmp.inference.job import Job
    from pdmp.samplers.default import DefaultSampler
    from pdmp.storage import archive

    folder.mkdir()  # the files of a version are never written again
    for name, sampler in (SAMPLERS | SINCE_VERSION_3).items():
        run(sampler, EVENTS, checkpoint=folder / f"checkpoint-{name}.pdmp")
    run_chain(EVENTS, checkpoint=folder / "checkpoint-hamiltonian.pdmp")
    run_local(EVENTS, checkpoint=folder / "checkpoint-local.pdmp")
    run_funnel(EVENTS, checkpoint=folder / "checkpoint-funnel.pdmp")
    run(SAMPLERS["sticky"], EVENTS, keep_skeleton=True).save(folder / "result.pdmp")
    simulator = attrs.evolve(pdmp.Boomerang().build(), bound=pdmp.BrentBound())
    simulator.run(target_for(None), X0, pdmp.Stop(events=50), seed=1).save(folder / "skeleton.pdmp")

    options = {"given_stop": None, "chains": 2, "draws": 50, "seed": 1, "keep_skeleton": False}
    job = Job(oracle=Oracle.bind(target_for(None), X0), sampler=DefaultSampler(), **options).prepared()
    chains = [Chain(job, index) for index in range(job.chains)]
    chains[0].advance(pdmp.Stop(events=1), None)
    chains[1].warmup.lesson = chains[0].lesson()
    chains[1].advance(job.stop, None, pause=lambda: True)
    record = {"identity": job.identity(), "sweeps": None, "chains": [chain.to_record() for chain in chains]}
    archive.write(folder / "checkpoint-warming.pdmp", "checkpoint", record)


if __name__ == "__main__":
    from pdmp.storage.migrations import FORMAT_VERSION

    warnings.simplefilter("ignore", pdmp.ConvergenceWarning)  # 50 draws keep the files small
    write(Path(__file__).parent / str(FORMAT_VERSION))
