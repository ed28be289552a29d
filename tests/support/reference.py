"""MSC-DBSCAN written down step by step, sharing no code with the library.

The tests hold the library against it, and the speed benchmark uses it as the textbook baseline.
"""

from types import SimpleNamespace

import numpy as np
from sklearn.cluster import DBSCAN


def eigenpairs(tensor, axis, normalize="none"):
    values, vectors = [], []
    for matrix in np.moveaxis(tensor, axis, 0):
        matrix = np.ascontiguousarray(matrix, dtype=float)
        if normalize == "columns":
            lengths = np.linalg.norm(matrix, axis=0)
            matrix = matrix / np.where(lengths == 0, 1, lengths)
        if normalize == "center":
            matrix = matrix - matrix.mean(axis=0)
        spectrum, basis = np.linalg.eigh(matrix.T @ matrix)
        values.append(spectrum[-1])
        vectors.append(basis[:, -1].copy())
    return np.array(values), np.array(vectors)


def one_round(values, vectors, method="msc-dbscan", epsilon=None):
    length = len(values)
    weighted = vectors * (values / values.max())[:, None]
    similarity = np.abs(weighted @ weighted.T)
    marginals = similarity.sum(axis=1)
    found = SimpleNamespace(eigenvalues=values, marginals=marginals, selected=[], clusters=[])
    if np.ptp(marginals) <= 1e-12 * marginals.max():
        return found

    order = np.argsort(marginals, kind="stable")
    gaps = np.diff(marginals[order])
    widest = max(range(len(gaps)), key=lambda position: (gaps[position], position))
    selected = order[widest + 1 :].tolist()

    def bound():
        outside = length - len(selected)
        used = 1 / outside**2 if epsilon is None else epsilon
        return len(selected) * used / 2 + np.sqrt(np.log(outside))

    while np.ptp(marginals[selected]) > bound():
        selected.pop(0)
    found.selected, found.gap, found.bound = sorted(selected), gaps[widest], bound()
    found.clusters = [found.selected]
    if method == "msc-dbscan":
        labels = DBSCAN(eps=np.sqrt(bound()), min_samples=2).fit_predict(similarity[found.selected])
        members = np.array(found.selected)
        found.clusters = [members[labels == label].tolist() for label in range(labels.max() + 1)]
    return found


def textbook(tensor, method="msc-dbscan", epsilon=None, normalize="none"):
    """One answer for each mode."""
    return [one_round(*eigenpairs(tensor, axis, normalize), method, epsilon) for axis in range(3)]
