"""Today's code beside release 0.1.0, taking turns on the same tensors, against the targets.

python -m benchmarks.speed [--small]    (in a git checkout; --small halves the sides)
"""

import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.report import heading, row

RELEASE = "33b5d45"
ROOT = Path(__file__).parents[1]


def planted(shape):
    """Two blocks, on a fifth of each axis each, as strong against the noise as the paper's."""
    from msc_dbscan.datasets import make_planted

    sides = tuple(max(side // 5, 1) for side in shape)
    return make_planted(shape, sizes=[sides] * 2, strength=1.6 * np.prod(shape) ** (1 / 3)).tensor


def grouped(shape):
    from msc_dbscan.datasets import make_groups

    return make_groups(shape).tensor


def load_version(root):
    """This module imports the library late, so that each process can choose its own."""
    sys.path.insert(0, str(root / "core"))
    import msc_dbscan

    assert Path(msc_dbscan.__file__).is_relative_to(root)
    msc_dbscan.warm_up()


def measure(path, method):
    from msc_dbscan import cluster

    tensor = np.load(path)
    began = time.perf_counter()
    result = cluster(tensor, method=method)
    seconds = time.perf_counter() - began
    used = getattr(result, "method_used", method)
    labels = [mode.labels.tolist() for mode in result.modes]
    if method != "msc-dbscan":
        # Only the published methods promise the order of their clusters.
        labels = [[label < 0 or each.index(label) + 2 for label in each] for each in labels]
    return seconds, labels, used


def in_turns(path, *contenders, budget=8.0):
    """The fastest run of each (process, method). Taking turns shares out the machine's moods."""
    runs = []
    while len(runs) < 2 or (
        len(runs) < 15 and sum(run[0] for turn in runs for run in turn) < budget
    ):
        runs.append([pool.submit(measure, path, method).result() for pool, method in contenders])
    return [min(each) for each in zip(*runs, strict=True)]


def compare_methods(old, new, folder, side):
    def saved(make, length, dtype):
        np.save(path := folder / "x.npy", make((length,) * 3).astype(dtype))
        return path

    heading(
        "Seconds, the best of runs in turn", "case", "0.1.0", "today", "ratio", "target", "note"
    )
    defaults = {}
    for method, make, length, dtype, target in [
        ("msc-dbscan", planted, side // 2, "float64", "at least 1.5"),
        ("msc-dbscan", planted, side, "float32", "at least 1.5"),
        ("msc-dbscan", planted, 2 * side, "float32", ""),
        ("refined", planted, side, "float32", "at least 3"),
        ("partition", grouped, side, "float32", "at least 2"),
    ]:
        path = saved(make, length, dtype)
        (before, labels, _), (now, found, _) = in_turns(path, (old, method), (new, method))
        case, same = f"{method}, {length}³ {dtype}", f"same labels: {labels == found}"
        row(case, f"{before:.3g}", f"{now:.3g}", f"{before / now:.2f}", target, same)
        if method == "msc-dbscan":
            defaults[length] = np.array([before, now]) / length**3
            continue
        picked = new.submit(measure, path, "auto").result()[2]
        (auto, *_), (alone, *_) = in_turns(path, (new, "auto"), (new, picked))
        row(f"auto over {picked}", "", f"{auto:.3g}", f"{auto / alone:.2f}", "at most 1.3", "")
    before, now = defaults[2 * side] / defaults[side]
    case = f"msc-dbscan, time a cell, {2 * side}³ over {side}³"
    row(case, "", "", f"{now:.2f}", "at most 1.4", f"0.1.0: {before:.2f}")


def compare_starts(released, folder):
    np.save(path := folder / "tiny.npy", planted((20, 20, 20)))
    heading("Seconds of `msc-dbscan run` on 20³", "version", "first run", "later runs")
    for name, root in (("0.1.0", released), ("today", ROOT)):
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join([str(root / "core"), str(root / "service")]),
            "NUMBA_CACHE_DIR": str(folder / name),
        }
        times = []
        for _ in range(6):
            began = time.perf_counter()
            command = [sys.executable, "-m", "msc_service", "run", path]
            subprocess.run(command, env=environment, check=True, capture_output=True)
            times.append(time.perf_counter() - began)
        row(name, f"{times[0]:.1f}", f"{min(times[1:]):.2f}")


def main():
    archive = subprocess.check_output(["git", "archive", RELEASE, "core", "service"], cwd=ROOT)
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(released := folder / "released", filter="data")
        with (
            ProcessPoolExecutor(1, spawn, load_version, (released,)) as old,
            ProcessPoolExecutor(1, spawn, load_version, (ROOT,)) as new,
        ):
            compare_methods(old, new, folder, 200 if "--small" in sys.argv else 400)
        compare_starts(released, folder)


if __name__ == "__main__":
    main()
