"""Each method on large sparse tensors, beside pyttb's sparse CP with k-means. Linux only.

python -m benchmarks.sparse [CASE ...]    (numbers from 0; for the peer, pip install pyttb)
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array

from benchmarks.report import heading, row, shape_text

METHODS = ("msc-dbscan", "refined", "partition", "auto")
BLOCK = (60, 50, 12)
# Shape, entries, and the exponent of the power law that the slices' degrees follow.
CASES = [
    ((10_000, 10_000, 100), 1_000_000, 0.0),
    ((10_000, 10_000, 100), 10_000_000, 0.0),
    ((10_000, 10_000, 100), 1_000_000, 0.8),
    ((2_500, 11_000, 30_000), 1_000_000, 0.0),
]
CP_RANK = 5


def events(shape, entries, skew):
    """Counts of random events, and a half-full block. Returns the tensor and the block's slices."""
    rng = np.random.default_rng(0)
    block = [rng.choice(length, side, False) for length, side in zip(shape, BLOCK, strict=True)]
    inside = np.nonzero(rng.random(BLOCK) < 0.5)
    indices = []
    for length, members, at in zip(shape, block, inside, strict=True):
        weights = rng.permutation(np.arange(1, length + 1) ** -skew)
        drawn = rng.choice(length, entries, p=weights / weights.sum())
        indices.append(np.append(drawn, members[at]).astype(np.int32))
    return coo_array((np.ones(len(indices[0])), tuple(indices)), shape), block


def cp_labels(tensor):
    """Told more than our methods: that each axis has two groups, the block and the rest."""
    import pyttb
    from sklearn.cluster import KMeans

    tensor.sum_duplicates()
    np.random.seed(0)  # noqa: NPY002  (pyttb draws its start from the global state)
    listed = pyttb.sptensor(np.column_stack(tensor.coords), tensor.data[:, None], tensor.shape)
    model = pyttb.cp_als(listed, CP_RANK, maxiters=25, printitn=0)[0]
    kmeans = KMeans(2, n_init=10, random_state=0)
    return [kmeans.fit_predict(factor * model.weights) for factor in model.factor_matrices]


def overlap(labels, members):
    """The Jaccard index of the block's slices and the cluster that is most like them."""
    sizes = np.bincount(labels + 1)
    shared = np.bincount(labels[members] + 1, minlength=len(sizes))
    return (shared / (sizes + len(members) - shared))[1:].max(initial=0.0)


def measure(case, method):
    """Runs in a fresh process, whose libraries and input count towards the peak."""
    from msc_dbscan import cluster, warm_up

    tensor, block = events(*case)
    if method in METHODS:
        warm_up()
    began = time.perf_counter()
    if method in METHODS:
        labels = [mode.labels for mode in cluster(tensor, method=method).modes]
    else:
        labels = cp_labels(tensor)
    seconds = time.perf_counter() - began
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) >> 10
    return f"{seconds:.3g} s, {peak} MiB, {np.mean(list(map(overlap, labels, block))):.2f}"


def main():
    methods = [*METHODS, *([f"CP of rank {CP_RANK}, k-means"] if find_spec("pyttb") else [])]
    heading("Seconds, peak memory, and overlap with the block", "shape", "events", "skew", *methods)
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        for case in [CASES[int(number)] for number in sys.argv[1:]] or CASES:
            cells = [pool.submit(measure, case, method).result() for method in methods]
            row(shape_text(case[0]), f"{case[1]:,}", case[2], *cells)


if __name__ == "__main__":
    main()
