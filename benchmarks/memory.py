"""Time and peak anonymous memory of each method, on memory-mapped files. Linux only.

python -m benchmarks.memory    (writes 4 GB to the temporary directory)
"""

import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.report import heading, row, shape_text

METHODS = ("msc-dbscan", "refined", "partition", "auto")


def write_planted(path, shape):
    """Two blocks of a tenth of each axis in float32 noise, written a slab at a time."""
    tensor = np.lib.format.open_memmap(path, "w+", np.float32, shape)
    rng = np.random.default_rng(0)
    for slab in np.array_split(tensor, 20):
        rng.standard_normal(dtype=np.float32, out=slab)
    for block in range(2):
        tensor[
            tuple(slice(block * (side // 10), (block + 1) * (side // 10)) for side in shape)
        ] += 8
    tensor.flush()


def write_crowded(path, shape):
    """Two groups of near copies that fill 95% of the first axis, so that MSC selects them all."""
    rng = np.random.default_rng(0)
    tensor = 0.001 * rng.standard_normal(shape, dtype=np.float32)
    members = shape[0] * 19 // 40
    tensor[:members, :, : shape[2] // 2] += 200
    tensor[members : 2 * members, :, shape[2] // 2 :] += 200
    np.save(path, tensor)


def anonymous_bytes():
    status = Path("/proc/self/status").read_text()
    return int(status.split("RssAnon:")[1].split()[0]) * 1024


def measure(path, method):
    """Runs in a fresh process, whose libraries count towards the peak."""
    from msc_dbscan import cluster, warm_up

    warm_up()
    peak, done = [0], threading.Event()

    def watch():
        while not done.wait(0.005):
            peak[0] = max(peak[0], anonymous_bytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    began = time.perf_counter()
    result = cluster(np.load(path, mmap_mode="r"), method=method)
    seconds = time.perf_counter() - began
    done.set()
    watcher.join()
    return seconds, peak[0], [len(group.indices) for group in result.modes[0].clusters]


def main():
    cases = [("", write_planted, (side,) * 3) for side in (125, 250, 500, 1000)]
    cases += [
        ("", write_planted, (20_000, 20, 20)),
        (", 95% selected", write_crowded, (20_000, 20, 20)),
    ]
    heading("Seconds and peak anonymous MiB, float32", "shape", *METHODS, "sizes on axis 0")
    spawn = multiprocessing.get_context("spawn")
    for note, write, shape in cases:
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
        ):
            write(path := Path(folder) / "x.npy", shape)
            runs = [pool.submit(measure, path, method).result() for method in METHODS]
        cells = [f"{seconds:.3g} s, {peak >> 20} MiB" for seconds, peak, _ in runs]
        row(shape_text(shape) + note, *cells, [sizes for *_, sizes in runs])


if __name__ == "__main__":
    main()
