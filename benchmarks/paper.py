"""The results of Corbella, Spencer and Roberts (2022), made again: `make paper`.

python -m benchmarks.paper [table] [robustness] [dugongs] [weibull] [tall]

Tables are printed, and pictures go to docs/images/.
"""

import argparse
import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np

import pdmp
from benchmarks import hmc, table1
from benchmarks.common import ROOT
from pdmp import gallery

DUGONGS = ["log alpha", "log beta", "logit gamma", "log sigma"]
WEIBULL = ["log alpha", "b0", "b1", "b2"]


def save(figure, name: str) -> None:
    figure.savefig(ROOT / "docs" / "images" / f"paper-{name}.png", dpi=75, bbox_inches="tight")
    plt.close(figure)


def show(labels, columns: dict, corner: str, **formats: str) -> None:
    print(pdmp.Table(labels, columns, corner=corner, formats=formats).to_markdown(), end="\n\n", flush=True)


def zigzag(problem: gallery.Problem, t_max: float | None, x0, seed: int, **stop) -> pdmp.Skeleton:
    return pdmp.AutomaticZigZag(t_max).build().run(problem.target, x0, pdmp.Stop(**stop), seed=seed)


def tuned_hmc(problem: gallery.Problem, centre, scale: float) -> tuple[int, float]:
    """The steps and duration, on a grid, with the most ESS in the worst coordinate from 50,000 gradients."""

    def ess(setting: tuple[int, float]) -> float:
        iterations = hmc.iterations_within(50_000, setting[0])
        return hmc.batch_means_ess(hmc.hmc(evaluate, centre, *setting, iterations, rng), 30).min()

    evaluate, rng = hmc.native_gradient(problem), np.random.default_rng(1)
    steps, duration = max(((n, n * scale * step) for n in (5, 10, 20, 40) for step in (0.5, 1, 1.5)), key=ess)
    print(f"HMC on {problem.name}: {steps} steps of {duration / steps:.3g}\n")
    return steps, duration


def table() -> None:
    """Table 1, and HT2 again with the two degrees of freedom that the paper's text gives."""
    rows = [*table1.ROWS, table1.ROWS[-1]._replace(problem=gallery.ht2(degrees=2))]
    ours = np.array([table1.automatic(row, chains=100) for row in rows])
    baseline = np.array([hmc.table_1_ess(hmc.native_gradient(row.problem), row.hmc_tuning) for row in rows])
    paper, paper_hmc = np.transpose([(row.reported, row.hmc_reported) for row in rows])
    columns = {"Zig-Zag, paper": paper, "Zig-Zag, here": ours, "Ratio": ours / paper}
    columns |= {"HMC, paper": paper_hmc, "HMC, here": baseline, "HMC ratio": baseline / paper_hmc}
    show([*(row.problem.name for row in rows[:5]), "HT2, 1 degree", "HT2, 2 degrees"], columns, "Target")


def robustness() -> None:
    """Chains from a grid in the tails: 1,000 events, or 1,000 iterations of HMC."""
    figure, axes = plt.subplots(2, 2, figsize=(10, 9), layout="constrained")
    cases = [(gallery.ht2(), table1.ROWS[5], 1000.0, 30.0), (gallery.lt2(), table1.ROWS[4], 10.0, 3.0)]
    counts = []
    for pair, (problem, row, edge, bulk) in zip(axes, cases):
        grid = list(itertools.product(np.linspace(-edge, edge, 4), repeat=2))
        evaluate, rng, tuning = hmc.native_gradient(problem), np.random.default_rng(1), row.hmc_tuning
        paths = {
            "Automatic Zig-Zag": [
                zigzag(problem, row.t_max, x0, i, events=1000).positions for i, x0 in enumerate(grid)
            ],
            "HMC": [np.vstack([x0, hmc.hmc(evaluate, x0, *tuning[:2], 1000, rng)]) for x0 in grid],
        }
        for ax, (name, chains) in zip(pair, paths.items()):
            for chain in chains:
                (line,) = ax.plot(*chain.T, linewidth=0.7)
                (start,) = ax.plot(*chain[0], "o", color=line.get_color())
                (end,) = ax.plot(*chain[-1], "*", color="black", markersize=9, zorder=3)
            ax.set(title=f"{name} on {problem.name}", aspect="equal")
        counts.append(
            [sum(np.abs(chain).max(axis=1).min() < bulk for chain in chains) for chains in paths.values()]
        )
    key = ["path, in a colour for each chain", "start", "end"]
    figure.legend([line, start, end], key, loc="outside upper center", ncols=3, frameon=False)
    save(figure, "robustness")
    show(["HT2", "LT2"], dict(zip(paths, np.transpose(counts))), "Of 16 chains, reached the bulk")


def dugongs() -> None:
    """The cost of each horizon, and chains from far starts."""
    problem, horizons = gallery.dugongs(), [0.0025, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16]
    costs = [
        [
            zigzag(problem, t_max, problem.mean, seed, events=1000).stats.gradient_evaluations
            for seed in range(40)
        ]
        for t_max in horizons
    ]
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    violins = ax.violinplot(costs, showmedians=True)
    ax.legend([violins["bodies"][0], violins["cmedians"]], ["spread of 40 runs", "least, median and most"])
    ax.set_xticks(range(1, 8), map(str, horizons))
    ax.set(xlabel="t_max", ylabel="gradients for 1,000 events", title="Dugongs: the choice of horizon")
    save(figure, "horizon")
    show(horizons, {"Gradients an event": np.median(costs, axis=1) / 1000}, "t_max")
    pilots = zigzag(problem, None, problem.mean, 1, events=1).tuning
    print(f"The pilots choose {pilots.row('chosen')['t_max']:.3g}\n")

    evaluate, rng, setting = (
        hmc.native_gradient(problem),
        np.random.default_rng(1),
        tuned_hmc(problem, problem.mean, 0.01),
    )
    figure, axes = plt.subplots(4, 2, figsize=(11, 8), sharex="col", sharey="row", layout="constrained")
    arrived = np.zeros(2, int)
    for seed, x0 in enumerate(rng.uniform(-4, 4, (10, 4))):
        path, draws = (
            zigzag(problem, 0.02, x0, seed, gradients=100_000),
            hmc.hmc(evaluate, x0, *setting, 100_000 // (setting[0] + 1), rng),
        )
        for column, chain in enumerate((path.positions, np.vstack([x0, draws]))):
            arrived[column] += np.all(np.abs(chain[-1] - problem.mean) < 5 * problem.sd)
            for ax, values in zip(axes[:, column], chain.T):
                ax.plot(values, linewidth=0.6)
    for ax, label in zip(axes[:, 0], DUGONGS):
        ax.set(ylabel=label, ylim=(-6, 6))
    for column, (name, unit) in enumerate([("Automatic Zig-Zag", "event"), ("HMC", "iteration")]):
        axes[0, column].set_title(name)
        axes[-1, column].set_xlabel(unit)
    key = [f"start {number}" for number in range(1, 11)]
    figure.legend(axes[0, 0].lines, key, loc="outside right center", frameon=False)
    save(figure, "far-starts")
    print(f"Of 10 far starts, in the bulk after 100,000 gradients: Zig-Zag {arrived[0]}, HMC {arrived[1]}\n")


def weibull() -> None:
    """The ESS of each coordinate from 200,000 gradients, with 500 rows."""
    problem, chains, batches = gallery.weibull(500), 30, 30
    pilot = zigzag(problem, None, problem.x0, 1, events=20_000)
    centre, t_max = pilot.mean(), pilot.tuning.row("chosen")["t_max"]
    setting = tuned_hmc(problem, centre, np.sqrt(np.linalg.eigvalsh(pilot.cov())[0]))
    evaluate, iterations = hmc.native_gradient(problem), hmc.iterations_within(200_000, setting[0])
    sizes = {
        "Automatic Zig-Zag": [
            zigzag(problem, t_max, centre, seed, gradients=200_000).ess(batches) for seed in range(chains)
        ],
        "HMC": [
            hmc.batch_means_ess(hmc.hmc(evaluate, centre, *setting, iterations, rng), batches)
            for rng in np.random.default_rng(1).spawn(chains)
        ],
    }
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    bodies = [
        ax.violinplot(np.log10(values), np.arange(4) + shift, widths=0.35, showmedians=True)["bodies"][0]
        for shift, values in zip((-0.2, 0.2), sizes.values())
    ]
    ax.legend(bodies, sizes)
    ax.set_xticks(range(4), WEIBULL)
    ax.set(ylabel="log10 ESS from 200,000 gradients", title="Weibull survival, 500 generated rows")
    save(figure, "weibull")
    show(
        WEIBULL,
        {name: np.median(values, axis=0) for name, values in sizes.items()},
        f"Median ESS; t_max {t_max:.2g}",
    )


def tall(events: int = 2000) -> None:
    """The subsampled path against the full-data one, from one start near the mode."""
    problem = gallery.weibull(2_198_061)
    start = pdmp.sample(problem.target, problem.x0, seed=1).draws["x"].mean(axis=(0, 1))
    simulator = pdmp.SubsampledZigZag.from_paper().build()
    subsampled = simulator.run(problem.target, start, pdmp.Stop(events=events), seed=1)
    # Pilots on all rows would take longer than the run. This is about twice the time between events.
    paths = {"all rows": zigzag(problem, 0.002, start, 1, events=events), "subsampled": subsampled}
    figure, axes = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    for ax, (i, j) in zip(axes, [(0, 1), (2, 3)]):
        for (name, path), colour in zip(paths.items(), ("black", "tab:blue")):
            ax.plot(*path.positions[:, [i, j]].T, color=colour, linewidth=0.5, alpha=0.8, label=name)
        ax.set(xlabel=WEIBULL[i], ylabel=WEIBULL[j])
        ax.locator_params(nbins=5)
    axes[0].legend()
    figure.suptitle(f"Weibull survival, 2,198,061 generated rows: {events:,} events")
    save(figure, "tall")
    columns = {
        "Seconds": [path.stats.seconds for path in paths.values()],
        "Process time": [path.times[-1] for path in paths.values()],
        "Smallest ESS": [path.ess(10).min() for path in paths.values()],
        "Violations": [path.stats.bound_violations for path in paths.values()],
    }
    show(paths, columns, f"{events:,} events")


def main() -> None:
    sections = {section.__name__: section for section in (table, robustness, dugongs, weibull, tall)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    warnings.simplefilter("ignore", pdmp.BoundWarning)  # horizons that are too long are part of the study
    for name in parser.parse_args().sections:
        print(f"{sections[name].__doc__}\n")
        sections[name]()


if __name__ == "__main__":
    main()
