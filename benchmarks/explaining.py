"""Whether confidence and stability mean something, and what explaining costs.

    python -m benchmarks.explaining [FOLDER]

FOLDER holds .npz files with a tensor `X`, an `axis`, and the class `y` of each slice on it.
"""

import argparse
from pathlib import Path

import numpy as np
from sklearn.metrics import roc_auc_score

from benchmarks.report import heading, row, shape_text
from msc_dbscan import cluster, warm_up
from msc_dbscan.datasets import make_groups, make_planted

SEEDS = range(10)
THIRDS = ("right, least sure third", "middle third", "surest third", "AUC")


def rightness(mode, truth):
    """A slice is right if its class is the commonest in its cluster."""
    right = np.zeros(len(truth), bool)
    for label in np.unique(mode.labels):
        members = mode.labels == label
        classes, counts = np.unique(truth[members], return_counts=True)
        right[members] = truth[members] == classes[counts.argmax()]
    return right


def by_confidence(confidence, right):
    """The share right in each third, and the chance that a right slice outranks a wrong one."""
    shuffled = np.random.default_rng(0).permutation(len(right))
    ranked = right[shuffled][np.argsort(confidence[shuffled], kind="stable")]
    area = roc_auc_score(right, confidence) if 0 < right.sum() < len(right) else np.nan
    return [*(third.mean() for third in np.array_split(ranked, 3)), area]


def decimals(numbers):
    return ["" if np.isnan(number) else f"{number:.2f}" for number in numbers]


def labelled(folder):
    heading("Confidence on labelled real tensors, `partition`", "set", *THIRDS)
    rows = []
    for path in sorted(folder.glob("*.npz")):
        data = np.load(path)
        axis, order = int(data["axis"]), np.random.default_rng(0).permutation(len(data["y"]))
        result = cluster(data["X"].take(order, axis), method="partition", missing="impute")
        if (mode := result.modes[axis]).clusters:
            rows.append(by_confidence(mode.confidence, rightness(mode, data["y"][order])))
            row(path.stem, *decimals(rows[-1]))
    row("**mean**", *decimals(np.nanmean(rows, axis=0)))


def faint():
    heading("Confidence on faint planted tensors", "tensor", "method", *THIRDS)
    for title, method, make in (
        ("blocks, strength 55", "msc-dbscan", lambda seed: make_planted(strength=55, seed=seed)),
        (
            "blocks, strength 22",
            "refined",
            lambda s: make_planted(strength=22, uneven=True, seed=s),
        ),
        ("groups, contrast 0.07", "partition", lambda seed: make_groups(contrast=0.07, seed=seed)),
    ):
        pairs = [
            (mode.confidence, rightness(mode, truth))
            for planted in map(make, SEEDS)
            for mode, truth in zip(
                cluster(planted.tensor, method=method).modes, planted.labels, strict=True
            )
            if mode.clusters
        ]
        row(title, method, *decimals(by_confidence(*map(np.concatenate, zip(*pairs, strict=True)))))


def stability():
    heading("Stability", "tensor", "options", "clusters", "mean", "5% to 95%")
    noise = [np.random.default_rng(seed).standard_normal((60, 50, 40)) for seed in SEEDS]
    groups = [make_groups(contrast=0.3, seed=seed).tensor for seed in SEEDS]
    blocks = [make_planted(strength=100, seed=seed).tensor for seed in SEEDS]
    for title, tensors, options in (
        *(("noise", noise, {"method": "partition", "n_clusters": count}) for count in (2, 3, 6)),
        ("noise", noise, {"method": "msc-dbscan"}),
        ("noise", noise, {"method": "msc"}),
        ("groups, contrast 0.3", groups, {"method": "partition"}),
        ("blocks, strength 100", blocks, {"method": "msc-dbscan"}),
        ("blocks, strength 100", blocks, {"method": "refined"}),
    ):
        modes = [mode for tensor in tensors for mode in cluster(tensor, **options).modes]
        values = [group.stability for mode in modes for group in mode.clusters]
        spread = " to ".join(decimals(np.quantile(values, [0.05, 0.95])))
        typed = ", ".join(f"{name}={value}" for name, value in options.items())
        row(title, f"`{typed}`", len(values), f"{np.mean(values):.2f}", spread)


def cost():
    heading("Time that explaining adds (median of 5)", "tensor", "method", "seconds", "added")
    for side in (50, 200, 400):
        blocks = make_planted((side,) * 3, sizes=(side // 5,) * 2, strength=side**1.5 / 3).tensor
        groups = make_groups((side,) * 3).tensor
        for method, tensor in (("msc-dbscan", blocks), ("refined", blocks), ("partition", groups)):
            runs = [cluster(tensor, method=method).timings for _ in range(5)]
            added, total = np.median([(run["explaining"], run["total"]) for run in runs], axis=0)
            row(shape_text(tensor.shape), method, f"{added:.3f}", f"{added / (total - added):.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    if folder := parser.parse_args().folder:
        labelled(folder)
    faint()
    stability()
    warm_up()
    cost()
