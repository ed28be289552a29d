"""`cluster()` against the textbook implementation, and against forming the Gram matrices alone.

python -m benchmarks.textbook
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.report import best_seconds, heading, row, shape_text
from benchmarks.speed import planted
from msc_dbscan import available_cpus, cluster, warm_up
from tests.support.reference import textbook

SHAPES = [
    *[(side,) * 3 for side in (20, 50, 100, 200, 400)],
    (2000, 30, 30),
    (30, 2000, 30),
    (30, 30, 500),
    (300, 300, 5),
]


def gram_matrices(tensor):
    def form(block):
        block = np.ascontiguousarray(block)
        block.transpose(0, 2, 1) @ block

    modes = [np.moveaxis(tensor, axis, 0) for axis in range(3)]
    blocks = [mode[start : start + 16] for mode in modes for start in range(0, len(mode), 16)]
    with ThreadPoolExecutor(available_cpus()) as pool:
        list(pool.map(form, blocks))


def main():
    warm_up()
    heading(
        f"Seconds, float64, {available_cpus()} cores",
        *("shape", "textbook", "Gram only", "`cluster()`", "times faster than textbook"),
        "multiple of Gram only",
    )
    for shape in SHAPES:
        tensor = planted(shape)
        with threadpool_limits(1):
            baseline = best_seconds(partial(textbook, tensor), budget=2, least=1)
            gram = best_seconds(partial(gram_matrices, tensor), budget=1.5)
        ours = best_seconds(partial(cluster, tensor))
        seconds = [f"{value:.3g}" for value in (baseline, gram, ours)]
        row(shape_text(shape), *seconds, f"{baseline / ours:.1f}", f"{ours / gram:.2f}")


if __name__ == "__main__":
    main()
