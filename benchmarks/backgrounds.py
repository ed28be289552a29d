"""Blocks on the backgrounds that real data has, false alarms, and blocks planted in real tensors.

python -m benchmarks.backgrounds [FOLDER [FIRST_SEED]]

FOLDER has .npz files of a tensor `X`, with NaN for missing cells, and its labelled `axis`.
"""

import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.accuracy import RIVALS, told
from benchmarks.background_cases import BACKGROUNDS, jaccard, on_background, planted_in
from benchmarks.report import heading, row, shape_text
from msc_dbscan import cluster
from tests.support.scoring import ari_of, mean_ari

SEEDS, NOISE_SEEDS, REAL_SEEDS = 10, 100, 3
SHORTEST_AXIS = 8


def refined(tensor):
    return cluster(tensor, method="refined", missing="impute")


def on_backgrounds(first_seed):
    title = f"Mean ARI over {SEEDS} seeds, and false alarms in {NOISE_SEEDS} tensors with no block"
    heading(title, "background", "`refined`", *RIVALS, "false alarms", "those of `msc-dbscan`")
    for name in BACKGROUNDS:
        truths = [on_background(name, first_seed + seed) for seed in range(SEEDS)]
        scores = [[ari_of(truth, refined(truth.tensor)) for truth in truths]]
        for rival in RIVALS.values():
            scores.append(
                [mean_ari(each.labels, rival(each.tensor, *told(each))) for each in truths]
            )
        alarms = np.zeros(2, int)
        for seed in range(first_seed, first_seed + NOISE_SEEDS):
            tensor = on_background(name, seed, sides=()).tensor
            alarms += bool(refined(tensor).triclusters), bool(cluster(tensor).triclusters)
        row(name, *(f"{np.mean(each):.2f}" for each in scores), *alarms)


def rivals_blocks(rival, tensor):
    """Every combination of one of two clusters from each axis."""
    labels = rival(tensor, [2] * 3, [3] * 3)
    return product(*([np.flatnonzero(each == label) for label in (0, 1)] for each in labels))


def in_real_tensors(folder, first_seed):
    title = f"Best Jaccard overlap with a block planted in real data, mean of {REAL_SEEDS} seeds"
    heading(title, "tensor", "shape", "`refined`", *RIVALS)
    table = []
    for path in sorted(Path(folder).glob("*.npz")):
        with np.load(path) as stored:
            tensor, axis = stored["X"], int(stored["axis"])
        if min(tensor.shape) < SHORTEST_AXIS:
            continue
        overlaps = []
        for seed in range(first_seed, first_seed + REAL_SEEDS):
            raised, block = planted_in(tensor, axis, seed)
            found = [[each.indices for each in refined(raised).triclusters]]
            found += [rivals_blocks(rival, raised) for rival in RIVALS.values()]
            overlaps.append([max((jaccard(block, b) for b in each), default=0) for each in found])
        table.append(np.mean(overlaps, axis=0))
        row(path.stem, shape_text(tensor.shape), *(f"{mean:.2f}" for mean in table[-1]))
    if table:
        row("**mean**", "", *(f"{mean:.2f}" for mean in np.mean(table, axis=0)))


def main(folder=None, first_seed=5000):
    warnings.simplefilter("ignore")
    on_backgrounds(int(first_seed))
    if folder:
        in_real_tensors(folder, int(first_seed))


if __name__ == "__main__":
    main(*sys.argv[1:])
