"""Made-up patients whose markers have very different units, and whose groups are known."""

import numpy as np

MARKERS = ["pH", "platelets", "CRP", "albumin", "sodium", "pulse"]
NAMES = (
    ["patient", "marker", "day"],
    [[f"P{number:02}" for number in range(45)], MARKERS, [str(day) for day in range(1, 13)]],
)
INFLAMED, STARVED = list(range(18)), list(range(18, 30))


def clinic() -> np.ndarray:
    """The inflamed have CRP 41 in place of 6 from day 5; the starved, low albumin throughout."""
    levels, spreads = np.array([[7.4, 2.5e5, 6, 42, 140, 75], [0.03, 4e4, 2, 2, 2, 8]])[..., None]
    tensor = levels + spreads * np.random.default_rng(0).standard_normal((45, 6, 12))
    tensor[INFLAMED, 2, 4:] += 35
    tensor[STARVED, 3] -= 12
    return tensor


def clinic_csv() -> bytes:
    patients, markers, days = NAMES[1]
    rows = [
        f"{patients[i]},{markers[j]},{days[k]},{value:.6g}"
        for (i, j, k), value in np.ndenumerate(clinic())
    ]
    return "\n".join(["patient,marker,day,value", *rows]).encode()
