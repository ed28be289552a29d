"""The synthetic cases of the accuracy benchmark. Each maps a seed to a tensor and its truth."""

from dataclasses import replace

import numpy as np

from msc_dbscan.datasets import PlantedTensor, make_groups, make_planted

CUBE = (50, 50, 50)


def planted(shape=CUBE, **options):
    return lambda seed: make_planted(shape, shuffle=True, seed=seed, **options)


def changed(case, change):
    """The case, with its tensor replaced by `change(tensor, rng)`."""

    def make(seed):
        truth = case(seed)
        return replace(truth, tensor=change(truth.tensor, np.random.default_rng([seed, 1])))

    return make


def without_a_fifth(tensor, rng):
    return np.where(rng.random(tensor.shape) < 0.2, np.nan, tensor)


def noisier_in_some_slices(shape, rng):
    return rng.standard_normal(shape) * rng.uniform(0.5, 2.0, (shape[0], 1, 1))


BLOCKS = {
    "gamma 80": planted(strength=80),
    "gamma 30": planted(strength=30),
    "gamma 20": planted(strength=20),
    "strengths 150 and 80": planted(strength=(150, 80)),
    "sizes 5 and 15": planted(sizes=(5, 15)),
    "one block": planted(sizes=(10,), strength=40),
    "ten blocks, 80³": planted((80, 80, 80), sizes=(6,) * 10, strength=50),
    "300 x 30 x 12": planted((300, 30, 12), sizes=((30, 6, 3), (20, 8, 4)), strength=40),
    "signed, uneven loadings": planted(strength=60, signed=True, uneven=True),
    "strengths 5000 and 30": planted(strength=(5000, 30), uneven=True),
    "half of one mode shared": planted(strength=(80, 60), shared=(5, 0, 0)),
    "offset 1000, scale 0.001": changed(planted(strength=40), lambda x, _: 1000 + x / 1000),
    "Student-t(3) noise": changed(
        planted(strength=50, noise=0), lambda x, rng: x + rng.standard_t(3, x.shape)
    ),
    "counts": changed(planted(strength=50, noise=0), lambda x, rng: rng.poisson(1 + x)),
    "binary, 2% and 30%": changed(
        planted(noise=0), lambda x, rng: rng.random(x.shape) < np.where(x > 0, 0.3, 0.02)
    ),
    "a fifth missing": changed(planted(strength=80), without_a_fifth),
}


def groups(shape=(60, 50, 40), counts=(4, 3, 2), contrast=0.5):
    return lambda seed: make_groups(shape, groups=counts, contrast=contrast, seed=seed)


def groups_on_axis_0(sizes, pattern):
    """Groups on the first axis alone. `pattern(labels, shape, rng)` gives the signal."""

    def make(seed):
        rng = np.random.default_rng(seed)
        shape = (sum(sizes), 30, 20)
        labels = [np.zeros(length, dtype=np.int64) for length in shape]
        labels[0] = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
        signal = pattern(labels[0], shape, rng)
        return PlantedTensor(signal + rng.standard_normal(shape), labels, [])

    return make


def levels(labels, shape, rng):
    return np.array([0.0, 0.5, 1.0, 5.0])[labels, None, None]


def dense_patterns(labels, shape, rng):
    return 0.4 * rng.standard_normal((labels.max() + 1, *shape[1:]))[labels]


def patterns_of_any_size(labels, shape, rng):
    return 3 * dense_patterns(labels, shape, rng) * rng.uniform(0.3, 3, (len(labels), 1, 1))


GROUPS = {
    "4 x 3 x 2 groups": groups(),
    "two groups": groups(counts=(2, 2, 2)),
    "twenty groups": groups((100, 40, 30), (20, 5, 4)),
    "faint (contrast 0.1)": groups((60, 60, 60), (3, 3, 3), 0.1),
    "short axes, 40 x 6 x 4": groups((40, 6, 4), (3, 2, 2), 2.0),
    "sizes 50, 4 and 2": groups_on_axis_0((50, 4, 2), dense_patterns),
    "offset 10⁶": changed(groups(), lambda x, _: x + 1e6),
    "levels only": groups_on_axis_0((15,) * 4, levels),
    "full-rank patterns": groups_on_axis_0((12,) * 5, dense_patterns),
    "patterns of varying size": groups_on_axis_0((20,) * 3, patterns_of_any_size),
    "slices of unequal noise": changed(
        groups(), lambda x, rng: x + noisier_in_some_slices(x.shape, rng)
    ),
    "Student-t(3) noise": changed(groups(), lambda x, rng: x + rng.standard_t(3, x.shape)),
    "a fifth missing": changed(groups(), without_a_fifth),
}

NOISE = {
    "normal": lambda rng: rng.standard_normal(CUBE),
    "Student-t(3)": lambda rng: rng.standard_t(3, CUBE),
    "Cauchy": lambda rng: rng.standard_cauchy(CUBE),
    "Poisson(0.5)": lambda rng: rng.poisson(0.5, CUBE),
    "binary, 2%": lambda rng: rng.random(CUBE) < 0.02,
    "binary, 0.1% of 180 x 220 x 40": lambda rng: rng.random((180, 220, 40)) < 0.001,
    "log-normal": lambda rng: rng.lognormal(0, 1.5, CUBE),
    "slices of unequal noise": lambda rng: noisier_in_some_slices(CUBE, rng),
}


def in_mixed_units(seed=0):
    """Three groups that differ in six features of small units, beside two of large ones."""
    rng = np.random.default_rng(seed)
    labels = np.arange(60) % 3
    tensor = rng.standard_normal((60, 8, 12))
    tensor[:, :6] += 1.5 * rng.standard_normal((3, 6, 12))[labels]
    units = np.array([0.03, 0.5, 1, 1, 4, 10, 2000, 50_000])[:, None]
    return (tensor + 5) * units, labels
