"""NumPy's .npz. Only the chosen array is decompressed."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import ZipFile, ZipInfo

import numpy as np
from numpy.typing import NDArray

from msc_service.formats.arrays import npy
from msc_service.formats.arrays.choice import (
    REAL_KINDS,
    Variable,
    check_real,
    choose_variable,
    fold_matrices,
    three_way,
)
from msc_service.formats.compression import members_of
from msc_service.formats.reading import Reading
from msc_service.formats.tensor import LabelledTensor


@dataclass(frozen=True, eq=False, kw_only=True)
class _Member(Variable):
    entry: ZipInfo
    layout: npy.Layout


def read(path: Path, reading: Reading) -> LabelledTensor:
    with ZipFile(path) as archive:

        def load(member: _Member) -> NDArray[Any]:
            with archive.open(member.entry) as stream:
                return member.layout.map(npy.spool(stream, member.layout, reading))

        members = [
            _describe(archive, entry)
            for entry in members_of(archive)
            if entry.filename.endswith(".npy")
        ]
        # A lone array of the wrong kind is best explained by its kind.
        if len(members) == 1 and reading.options.variable is None:
            check_real(members[0].layout.dtype)
        chosen = choose_variable(fold_matrices(members, load), reading.options.variable)
        check_real(chosen.layout.dtype)
        kept = three_way(chosen.shape)
        reading.limits.check_shape(kept.shape)
        values = np.reshape(load(chosen), kept.shape, order="F")
    return LabelledTensor(values, "npz", chosen.name, notes=chosen.notes + kept.notes)


def _describe(archive: ZipFile, entry: ZipInfo) -> _Member:
    with archive.open(entry) as stream:
        layout = npy.Layout.parse(stream.read(npy.HEADER_BYTES))
    return _Member(
        name=entry.filename.removesuffix(".npy"),
        shape=layout.shape,
        numeric=layout.dtype.kind in REAL_KINDS,
        entry=entry,
        layout=layout,
    )
