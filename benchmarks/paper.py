"""The experiments of the MSC-DBSCAN paper. Fails if the ARI curves leave their known values.

python -m benchmarks.paper [PLOT.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from benchmarks.report import heading, row
from msc_dbscan import cluster
from msc_dbscan.datasets import make_planted
from tests.support.scoring import ari_of, clusters_of

EPSILON = 0.001
GAMMAS = (50, 60, 70, 80, 90, 100)
TENSORS = 200
# Means over 40 tensors, with a standard error of 0.01 to 0.02.
KNOWN = {
    "columns": (0.68, 0.79, 0.87, 0.93, 0.95, 0.97),
    "none": (0.55, 0.63, 0.71, 0.79, 0.85, 0.90),
}
TOLERANCE = 0.04


def ari_curve(normalize):
    """(gammas, tensors)"""
    scores = np.empty((len(GAMMAS), TENSORS))
    for position, seed in np.ndindex(scores.shape):
        planted = make_planted(strength=GAMMAS[position], seed=seed)
        result = cluster(planted.tensor, epsilon=EPSILON, normalize=normalize)
        scores[position, seed] = ari_of(planted, result)
    return scores


def rmses(method):
    """The mean RMSE of each tensor's triclusters."""
    results = [
        cluster(make_planted(seed=seed).tensor, method=method, epsilon=EPSILON, normalize="columns")
        for seed in range(20)
    ]
    return [np.mean([block.rmse for block in result.triclusters]) for result in results]


def rank_one_agreement(gamma, normalize):
    def agree(seed):
        tensor = make_planted(sizes=(10,), strength=gamma, seed=seed).tensor
        first, second = (
            clusters_of(cluster(tensor, method=method, epsilon=EPSILON, normalize=normalize))
            for method in ("msc", "msc-dbscan")
        )
        return first == second

    return f"{sum(map(agree, range(40)))} of 40"


def draw(curves, errors, path):
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    for (normalize, scores), colour in zip(curves.items(), ("#0072B2", "#D55E00"), strict=True):
        label = f'normalize="{normalize}"'
        left.plot(GAMMAS, scores.mean(axis=1), color=colour, marker="o", label=label)
        left.fill_between(
            GAMMAS, *np.quantile(scores, (0.25, 0.75), axis=1), color=colour, alpha=0.15, lw=0
        )
    left.set(
        xlabel="signal strength $\\gamma$", ylabel="ARI (mean and quartiles)", ylim=(0.4, 1.02)
    )
    left.legend(frameon=False, loc="lower right")
    right.boxplot(errors.values(), tick_labels=list(errors), medianprops={"color": "#0072B2"})
    right.set(ylabel="RMSE of the triclusters at $\\gamma$ = 80")
    for panel in (left, right):
        panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def main():
    heading(f"Mean ARI of msc-dbscan over {TENSORS} tensors", "gamma", *GAMMAS)
    curves = {normalize: ari_curve(normalize) for normalize in KNOWN}
    worst = 0.0
    for normalize, scores in curves.items():
        row(f'`normalize="{normalize}"`', *(f"{mean:.2f}" for mean in scores.mean(axis=1)))
        worst = max(worst, np.abs(scores.mean(axis=1) - KNOWN[normalize]).max())
    print(f"\nLargest distance from the known curves: {worst:.3f}")

    heading("RMSE at gamma 80, 20 tensors", "method", "mean", "lowest", "highest")
    errors = {method: rmses(method) for method in ("msc", "msc-dbscan")}
    for method, values in errors.items():
        row(method, *(f"{summary(values):.2f}" for summary in (np.mean, min, max)))

    heading("Rank-1 tensors on which msc and msc-dbscan agree", "normalize", 60, 80, 100)
    for normalize in KNOWN:
        row(normalize, *(rank_one_agreement(gamma, normalize) for gamma in (60, 80, 100)))

    if len(sys.argv) > 1:
        draw(curves, errors, sys.argv[1])
    sys.exit(int(worst > TOLERANCE))


if __name__ == "__main__":
    main()
