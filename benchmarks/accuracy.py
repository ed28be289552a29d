"""Accuracy and time of each method, beside decompositions that are told the number of clusters.

python -m benchmarks.accuracy [FIRST_SEED]
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from tensorly.datasets import load_covid19_serology
from tensorly.decomposition import parafac, tucker
from threadpoolctl import threadpool_limits

from benchmarks.cases import BLOCKS, GROUPS, NOISE
from benchmarks.report import best_seconds, heading, row
from msc_dbscan import cluster, warm_up
from msc_dbscan.datasets import make_groups, make_planted
from tests.support.public_data import public_folder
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
    heading(f"{title}: mean ARI (milliseconds), {SEEDS} seeds", "case", *runners)
    for name, case in cases.items():
        truths = [case(first_seed + seed) for seed in range(SEEDS)]
        cells = []
        for run in runners.values():
            began = time.perf_counter()
            found = [run(planted.tensor, *told(planted)) for planted in truths]
            milliseconds = (time.perf_counter() - began) * 1000 / SEEDS
            score = np.mean(list(map(grouped_ari, truths, found)))
            cells.append(f"{score:.2f} ({milliseconds:.0f})")
        row(name, *cells)


def grouped_ari(planted, found):
    """Over the axes that have groups: a rival that is told "one" cannot err on the others."""
    axes = [axis for axis, labels in enumerate(planted.labels) if np.ptp(labels)]
    return mean_ari([planted.labels[axis] for axis in axes], [found[axis] for axis in axes])


def false_alarms(first_seed):
    methods = ("msc-dbscan", "refined", "partition")
    heading(f"Noise tensors with a false alarm, of {NOISE_SEEDS}", "noise", *methods)
    for name, draw in NOISE.items():
        alarms = dict.fromkeys(methods, 0)
        for seed in range(first_seed, first_seed + NOISE_SEEDS):
            tensor = draw(np.random.default_rng(seed))
            for method in methods:
                result = cluster(tensor, method=method)
                grouped = method == "partition" and any(mode.clusters for mode in result.modes)
                missed = any(warning.code == "unexplained_signal" for warning in result.warnings)
                alarms[method] += bool(result.triclusters) or grouped or missed
        row(name, *alarms.values())


def real_data():
    digits, serology = load_digits(), load_covid19_serology()
    sets = {
        "digits": (digits.images, digits.target),
        "serology": (serology.tensor, serology.ticks[0]),
    }
    if (path := public_folder() / "school.npz").exists():
        sets["school"] = np.load(path)["contacts"], np.load(path)["classes"]
    else:
        print(f"\nSkipping {path.name}: set MSC_TEST_DATA to its folder.")
    runners = contenders("msc-dbscan", "partition")
    heading("Real data: ARI of axis 0 against its labels", "data", *runners)
    for name, (tensor, labels) in sets.items():
        count = len(np.unique(labels))
        found = [run(tensor, [count, 1, 1], [count] * 3)[0] for run in runners.values()]
        row(name, *(f"{adjusted_rand_score(labels, each):.3f}" for each in found))


def times_at_200():
    runners = {f"`{name}`": partial(ours, name) for name in ("refined", "partition")}
    runners["Tucker + k-means"] = RIVALS["Tucker + k-means"]
    heading("Seconds at 200³", "tensor", *runners)
    shape = (200, 200, 200)
    for name, planted in (
        ("two blocks", make_planted(shape, sizes=(40, 40), strength=320)),
        ("4 x 3 x 2 groups", make_groups(shape, contrast=0.5)),
    ):
        calls = [partial(run, planted.tensor, *told(planted)) for run in runners.values()]
        row(name, *(f"{best_seconds(call):.2f}" for call in calls))


def main():
    first_seed = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
    warnings.filterwarnings("ignore", module="tensorly|sklearn")
    warm_up()
    times_at_200()
    real_data()
    compare("A few blocks in noise", BLOCKS, contenders("msc-dbscan", "refined"), first_seed)
    compare("Every slice in a group", GROUPS, contenders("partition"), first_seed)
    false_alarms(first_seed)


if __name__ == "__main__":
    main()
