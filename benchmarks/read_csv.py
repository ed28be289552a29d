"""Time and peak memory of reading a long table, to show that both are linear in its size.

    python -m benchmarks.read_csv [--rows 1250000 2500000 5000000]

Each read runs in a fresh process. Memory is the growth of that process's peak resident size.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.report import heading, row
from msc_service.formats import read_tensor

SAMPLES, DAYS = 250, 100
STYLES = {
    "plain": {},
    "semicolons, decimal commas, CRLF": {
        "separator": ";",
        "decimal_comma": True,
        "line_terminator": "\r\n",
    },
}


def write_table(path: Path, rows: int, style: str) -> None:
    """A complete table of text, number and date keys, with its rows in no order."""
    rng = np.random.default_rng(0)
    gene, sample, day = np.unravel_index(rng.permutation(rows), (rows, SAMPLES, DAYS))
    frame = pl.DataFrame(
        {
            "gene": "g" + pl.Series(gene).cast(pl.String),
            "sample": sample,
            "day": np.datetime64("2024-01-01") + day,
            "level": rng.normal(size=rows).round(6),
        }
    )
    frame.write_csv(path, **STYLES[style])


def peak_mebibytes() -> float:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def measure(path: Path, rows: int) -> tuple[float, float]:
    memory, started = peak_mebibytes(), time.perf_counter()
    tensor = read_tensor(path, scratch=path.parent)
    figures = time.perf_counter() - started, peak_mebibytes() - memory
    if (found := np.count_nonzero(~np.isnan(tensor.values))) != rows:
        raise RuntimeError(f"{rows} rows were written, and {found} cells were read")
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[1_250_000, 2_500_000, 5_000_000])
    sizes = parser.parse_args().rows
    heading("Reading a long table", "style", "rows", "file (MiB)", "time (s)", "memory (MiB)")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for style in STYLES:
            for rows in sizes:
                with tempfile.TemporaryDirectory() as directory:
                    path = Path(directory) / "table.csv"
                    pool.submit(write_table, path, rows, style).result()
                    seconds, memory = pool.submit(measure, path, rows).result()
                    size = path.stat().st_size / 2**20
                row(style, f"{rows:,}", f"{size:.0f}", f"{seconds:.2f}", f"{memory:.0f}")


if __name__ == "__main__":
    main()
