"""Accuracy of each method on synthetic tensors, beside decompositions told the answer's size.

python -m benchmarks.accuracy [FIRST_SEED]
"""

import sys
import warnings
from functools import partial

import numpy as np
from sklearn.cluster import KMeans
from tensorly.decomposition import parafac, tucker
from threadpoolctl import threadpool_limits

from benchmarks.cases import BLOCKS, GROUPS, NOISE
from benchmarks.report import heading, row
from msc_dbscan import cluster, warm_up
from tests.support.scoring import mean_ari

SEEDS = 20
NOISE_SEEDS = 100


def ours(method, tensor, _counts, _ranks):
    return [mode.labels for mode in cluster(tensor, method=method, missing="impute").modes]


def decomposed(kind, tensor, counts, ranks):
    """k-means on each factor matrix. Missing cells get the mean."""
    tensor = np.asarray(tensor, dtype=float)
    if np.isnan(tensor).any():
        tensor = np.nan_to_num(tensor, nan=np.nanmean(tensor))
    if kind == "CP":
        factors = parafac(tensor, max(ranks), random_state=0).factors
    else:
        factors = tucker(tensor, list(map(min, ranks, tensor.shape)), random_state=0).factors
    # On tensors this small, k-means runs faster without its threads.
    with threadpool_limits(1, "openmp"):
        return [
            KMeans(count, n_init=10, random_state=0).fit_predict(factor)
            for factor, count in zip(factors, counts, strict=True)
        ]


RIVALS = {f"{kind} + k-means": partial(decomposed, kind) for kind in ("CP", "Tucker")}


def contenders(*methods):
    return {f"`{method}`": partial(ours, method) for method in methods} | RIVALS


def told(planted):
    """The true number of classes on each axis, and the true ranks."""
    counts = [len(np.unique(labels)) for labels in planted.labels]
    if planted.triclusters:
        return counts, [len(planted.triclusters)] * 3
    return counts, [count if count > 1 else max(counts) for count in counts]


def compare(title, cases, runners, first_seed):
    heading(f"{title}: mean ARI, {SEEDS} seeds", "case", *runners)
    for name, case in cases.items():
        truths = [case(first_seed + seed) for seed in range(SEEDS)]
        cells = []
        for run in runners.values():
            found = [run(planted.tensor, *told(planted)) for planted in truths]
            cells.append(f"{np.mean(list(map(grouped_ari, truths, found))):.2f}")
        row(name, *cells)


def grouped_ari(planted, found):
    """Over the axes that have groups: a rival that is told "one" cannot err on the others."""
    axes = [axis for axis, labels in enumerate(planted.labels) if np.ptp(labels)]
    return mean_ari([planted.labels[axis] for axis in axes], [found[axis] for axis in axes])


def false_alarms(first_seed):
    methods = ("msc-dbscan", "refined", "partition", "auto")
    heading(f"Noise tensors with a false alarm, of {NOISE_SEEDS}", "noise", *methods)
    for name, draw in NOISE.items():
        alarms = dict.fromkeys(methods, 0)
        for seed in range(first_seed, first_seed + NOISE_SEEDS):
            tensor = draw(np.random.default_rng(seed))
            for method in methods:
                result = cluster(tensor, method=method)
                grouped = method != "msc-dbscan" and any(mode.clusters for mode in result.modes)
                missed = any(warning.code == "unexplained_signal" for warning in result.warnings)
                alarms[method] += bool(result.triclusters) or grouped or missed
        row(name, *alarms.values())


def main():
    first_seed = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
    warnings.filterwarnings("ignore", module="tensorly|sklearn")
    warm_up()
    compare(
        "A few blocks in noise", BLOCKS, contenders("msc-dbscan", "refined", "auto"), first_seed
    )
    compare("Every slice in a group", GROUPS, contenders("partition", "auto"), first_seed)
    false_alarms(first_seed)


if __name__ == "__main__":
    main()
