"""A Dask cluster on loopback, and an array in storage that counts the bytes read from it."""

import errno
import logging

import numpy as np


def loopback_cluster(workers, **options):
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=logging.ERROR,
        **options,
    )


class CountedArray:
    """A .npy file that poses as a store of `chunks`: touching a chunk counts as reading it all."""

    def __init__(self, path, chunks):
        array = np.load(path, mmap_mode="r")
        self.path, self.chunks, self.shape, self.dtype = path, chunks, array.shape, array.dtype
        self._log = path.with_suffix(".reads")
        self._log.write_text("")

    def __getitem__(self, spans):
        size = self.dtype.itemsize
        for span, side, length in zip(spans, self.chunks, self.shape, strict=True):
            start, stop, _ = span.indices(length)
            size *= min(-(-stop // side) * side, length) - start // side * side
        # A copy, so that the mapping's pages do not count as the worker's memory for long.
        values = np.array(np.load(self.path, mmap_mode="r")[spans])
        with self._log.open("a") as log:
            log.write(f"{size}\n")
        return values

    def bytes_read(self):
        return sum(map(int, self._log.read_text().split()))


class UnavailableArray(CountedArray):
    """Fails as the reader of a remote source does."""

    def __getitem__(self, spans):
        raise OSError(errno.EIO, "The source 'x.npy' answered 503.")
