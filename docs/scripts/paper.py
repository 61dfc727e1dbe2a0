"""Reproduce the six examples of arXiv:2207.01350 against toys, as figures and a table.

python docs/scripts/paper.py [FOLDER [TOYS]]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import pyhf_eft
from pyhf_eft.distributions import LinearPlusQuadratic
from pyhf_eft.plot.style import METHODS, legend

ROOT = Path(__file__).resolve().parents[2]
#: The tested points of each example, and the one whose distribution is drawn.
EXAMPLES = {
    "quadratic": ({"c": np.linspace(0, 2, 9)}, 3),
    "single_bin": ({"c": np.linspace(-2.7, 2.1, 9)}, 6),
    "linear_plus_quadratic": ({"c": np.linspace(-2, 2, 17)}, 6),
    "linear_by_quadratic": ({"c1": 0.0, "c2": np.linspace(0, 2.4, 9)}, 3),
    "quadratic_by_quadratic": ({"c1": 0.5, "c2": np.linspace(0, 2.4, 9)}, 3),
    "quadratic_by_quadratic_negative": ({"c1": 0.5, "c2": np.linspace(0, 2.4, 9)}, 3),
}


def tail(ax, histogram):
    edges = histogram.edges[1:]
    for name, shares in histogram.predicted.items():
        ax.plot(edges, 1 - np.cumsum(shares), **METHODS[name])
    above = 1 - np.cumsum(histogram.counts) / histogram.total
    ax.errorbar(
        edges, above, np.sqrt(np.abs(above) / histogram.total), fmt="ko", ms=4, label="toys"
    )
    ax.set(xlabel="$t$", ylabel="$P(q > t)$", yscale="log")
    legend(ax)


def example(name, folder, toys):
    workspace, (at, shown) = pyhf_eft.load(ROOT / f"workspaces/paper_{name}.json"), EXAMPLES[name]
    model = workspace.model()
    result = pyhf_eft.coverage(workspace.data(model), model, at, method=pyhf_eft.Method(toys=toys))
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.7), layout="constrained")
    pyhf_eft.plot.toys(result, axes[0], index=shown)
    tail(axes[1], result.histograms[shown])
    pyhf_eft.plot.coverage(result, axes[2])
    figure.savefig(folder / f"paper_{name}.png", dpi=90)
    pyplot.close(figure)
    ours, wilks = 100 * np.array([(r.coverage, r.wilks_coverage) for r in result.results]).T
    chi2 = np.sum((ours - 95) ** 2) / (95 * 5 / toys)
    print(
        f"| `{name}` | {wilks.min():.1f} to {wilks.max():.1f} "
        f"| {ours.min():.1f} to {ours.max():.1f} "
        f"| {ours.mean():.2f} | {chi2:.1f} / {len(ours)} |"
    )


def best_fit(folder, toys):
    """The density of c_MLE, against toys that are fitted by trying every value of c."""
    L, N, c = 1.7436, 4.0, np.linspace(-1.4, 1.1, 1001)
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.7), layout="constrained")
    for ax, (rho, truth) in zip(axes, [(0.5162, -0.3), (0.5162, -0.5), (0.92, -0.5)], strict=True):
        linear, square = L * np.array([np.sqrt(1 - rho**2), rho]), np.array([0, N])
        curve = np.outer(c, linear) + np.outer(c**2, square)
        z = truth * linear + truth**2 * square + np.random.default_rng(0).standard_normal((toys, 2))
        best = c[np.argmax(2 * z @ curve.T - np.sum(curve**2, axis=1), axis=1)]
        ax.hist(best, c[::20] - 0.001, density=True, color="lightgrey", label="toys")
        density = LinearPlusQuadratic(L=L, N=N, rho=rho, c=truth).best_fit_pdf(c)
        ax.plot(c, density, **METHODS["asymptotic"])
        ax.set(xlabel=r"$c_\mathrm{MLE}$", ylabel="density")
        legend(ax, f"ρ = {rho}, c = {truth}")
    figure.savefig(folder / "paper_best_fit.png", dpi=90)
    pyplot.close(figure)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "docs/figures"
    toys = int(sys.argv[2]) if len(sys.argv) > 2 else 40_000
    print("| Example | Wilks | Ours | Our mean | χ² against 95% / points |\n|---|---|---|---|---|")
    for name in EXAMPLES:
        example(name, folder, toys)
    best_fit(folder, toys)
