"""The web process under large bodies: how much it grows, and how it answers others meanwhile.

python -m benchmarks.upload_memory [--gigabytes 2]
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, repeat
from pathlib import Path

import httpx
import numpy as np
import psutil

from tests.support.jobs import EXAMPLE
from tests.support.server import Server, npy_header

SIDE = 500


def npy_pieces(size: float) -> Iterator[bytes]:
    one_slice = np.random.default_rng(0).standard_normal((SIDE, SIDE)).tobytes()
    slices = int(size / len(one_slice))
    return chain([npy_header((slices, SIDE, SIDE), "<f8")], repeat(one_slice, slices))


def form_pieces(size: float) -> Iterator[bytes]:
    head = b'--edge\r\nContent-Disposition: form-data; name="file"; filename="x.npy"\r\n\r\n'
    return chain([head], npy_pieces(size), [b"\r\n--edge--\r\n"])


def json_pieces(size: float) -> Iterator[bytes]:
    cells = np.random.default_rng(0).standard_normal((SIDE, SIDE))
    one_slice = str(cells.tolist()).encode()
    rest = repeat(b"," + one_slice, int(size / len(one_slice)))
    return chain([b'{"tensor": [', one_slice], rest, [b'], "method": "msc"}'])


def measure(server: Server, title: str, pieces: Iterator[bytes], content_type: str) -> None:
    web = psutil.Process(server.process.pid)
    before = peak = web.memory_info().rss
    delays = []
    started = time.perf_counter()
    with ThreadPoolExecutor(1) as threads, httpx.Client(trust_env=False) as bystander:
        headers = {"content-type": content_type}
        upload = threads.submit(server.http.post, "/v1/jobs", content=pieces, headers=headers)
        while not upload.done():
            peak = max(peak, web.memory_info().rss)
            delays.append(bystander.get(f"{server.url}/healthz").elapsed.total_seconds())
            time.sleep(0.01)
    seconds = time.perf_counter() - started
    job = upload.result().raise_for_status().json()
    size = (server.data_dir / "jobs" / job["id"] / "input").stat().st_size
    server.http.delete(f"/v1/jobs/{job['id']}")
    print(
        f"{title:<10} {size / 1e6:5.0f} MB in {seconds:4.1f} s; web process "
        f"+{(peak - before) / 2**20:.0f} MiB; slowest other request {1e3 * max(delays):.0f} ms"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=2)
    size = parser.parse_args().gigabytes * 1e9
    with tempfile.TemporaryDirectory() as directory, Server(Path(directory)) as server:
        server.result(server.submit(EXAMPLE))
        measure(server, "raw body", npy_pieces(size), "application/octet-stream")
        measure(server, "multipart", form_pieces(size), "multipart/form-data; boundary=edge")
        measure(server, "JSON", json_pieces(size / 8), "application/json")


if __name__ == "__main__":
    main()
