"""Ways of comparing a result with the truth."""

import numpy as np
from sklearn.metrics import adjusted_rand_score


def clusters_of(result):
    """For each mode, its clusters' indices, in an order that does not depend on their strength."""
    return [sorted(group.indices for group in mode.clusters) for mode in result.modes]


def triclusters_of(result):
    return sorted(tricluster.indices for tricluster in result.triclusters)


def warning_codes(result):
    return {warning.code for warning in result.warnings}


def mean_ari(truth, labels):
    """Over the three modes, with the background as one class."""
    return float(np.mean(list(map(adjusted_rand_score, truth, labels))))


def ari_of(planted, result):
    return mean_ari(planted.labels, [mode.labels for mode in result.modes])
