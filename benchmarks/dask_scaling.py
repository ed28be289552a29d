"""A tensor several times a worker's memory limit, on a real scheduler and on local threads.

python -m benchmarks.dask_scaling [SIDE]    (default 800, a 2 GB file; Linux only)
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.memory import write_planted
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
    return result, f"{time.perf_counter() - began:.1f}"


def on_dask(path, workers, chunks, method, expected):
    array = CountedArray(path, chunks)
    read_by_stage = {}

    def note(_fraction, stage):
        if stage not in read_by_stage:
            read_by_stage[stage] = array.bytes_read() / path.stat().st_size

    options = {"memory_limit": MEMORY_LIMIT, "preload": ["msc_dbscan.distributed"]}
    with (
        loopback_cluster(workers, **options) as running,
        connect(running.scheduler_address) as client,
    ):
        client.wait_for_workers(workers)
        result, seconds = timed(array, method=method, client=client, progress=note)
        peak = max(client.run(peak_resident_bytes).values())
    same = all(
        np.array_equal(a.labels, b.labels)
        for a, b in zip(result.modes, expected.modes, strict=True)
    )
    by_modes = f"{read_by_stage['clusters']:.2f}" if method == "msc-dbscan" else ""
    engine = f"{workers} worker{'s' * (workers > 1)}, chunks {' x '.join(map(str, chunks))}"
    row(method, engine, seconds, by_modes, f"{read_by_stage['done']:.2f}", peak >> 20, same)


def main():
    side = int(sys.argv[1]) if len(sys.argv) > 1 else 800
    slices, cubes = (1, side, side), (side // 6,) * 3
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        write_planted(path := Path(folder) / "x.npy", (side,) * 3)
        heading(
            f"{side}³ float32, {path.stat().st_size / MEMORY_LIMIT:.1f} times a worker's limit",
            *("method", "engine", "seconds", "reads by the modes", "reads in all"),
            *("worker's peak MiB", "same labels"),
        )
        for method, thread_counts, clusters in (
            ("msc-dbscan", (1, 2), [(1, slices), (2, slices), (2, cubes)]),
            ("partition", (2,), [(2, slices)]),
            ("refined", (2,), [(2, slices)]),
        ):
            for threads in thread_counts:
                expected, seconds = timed(
                    np.load(path, mmap_mode="r"), method=method, threads=threads
                )
                row(method, f"{threads} local thread{'s' * (threads > 1)}", seconds, *[""] * 4)
            for workers, chunks in clusters:
                on_dask(path, workers, chunks, method, expected)


if __name__ == "__main__":
    main()
