"""A tensor several times a worker's memory limit, on a real scheduler and on local threads.

python -m benchmarks.dask_scaling [SIDE]    (default 800, a 2 GB file; Linux only)
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.memory import METHODS, write_planted
from benchmarks.report import heading, row
from msc_dbscan import cluster, warm_up
from msc_dbscan.distributed import connect
from tests.support.dask_cluster import CountedArray, loopback_cluster

MEMORY_LIMIT = 640 << 20


def peak_resident_bytes():
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024


def timed(tensor, **options):
    began = time.perf_counter()
    result = cluster(tensor, **options)
    return result, time.perf_counter() - began


def compare(path, method, chunks, client):
    # The first run may have to fetch the file from the disk.
    runs = [timed(np.load(path, mmap_mode="r"), method=method, threads=2) for _ in range(2)]
    expected, local = min(runs, key=lambda run: run[1])
    array = CountedArray(path, chunks)
    result, seconds = timed(array, method=method, client=client)
    modes = zip(result.modes, expected.modes, strict=True)
    row(
        *(method, " x ".join(map(str, chunks)), f"{local:.3g}", f"{seconds:.3g}"),
        *(f"{seconds / local:.1f}", f"{array.bytes_read() / path.stat().st_size:.2f}"),
        max(client.run(peak_resident_bytes).values()) >> 20,
        all(np.array_equal(ours.labels, theirs.labels) for ours, theirs in modes),
    )


def main():
    side = int(sys.argv[1]) if len(sys.argv) > 1 else 800
    cases = [(method, (1, side, side)) for method in METHODS] + [(METHODS[0], (side // 6,) * 3)]
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        write_planted(path := Path(folder) / "x.npy", (side,) * 3)
        heading(
            f"{side}³ float32, {path.stat().st_size / MEMORY_LIMIT:.1f} times a worker's limit",
            *("method", "chunks", "two threads (s)", "two workers (s)", "ratio"),
            *("reads", "worker's peak MiB", "same labels"),
        )
        options = {"memory_limit": MEMORY_LIMIT, "preload": ["msc_dbscan.distributed"]}
        for method, chunks in cases:
            with (
                loopback_cluster(2, **options) as running,
                connect(running.scheduler_address) as client,
            ):
                client.wait_for_workers(2)
                compare(path, method, chunks, client)


if __name__ == "__main__":
    main()
