"""The example tensor with names that would do harm if they were taken for anything but text."""

import json

from tests.support.jobs import EXAMPLE

AWKWARD_NAMES = ["<img src=x>", r"$\frac{$", "\x1b[2Jwipe", "=1+1", "a & b --> c", "Ünï"]
GENES = [*AWKWARD_NAMES, *(f"gene {index}" for index in range(6, 30))]


def named_json() -> bytes:
    document = {
        "tensor": EXAMPLE.round(3).tolist(),
        "axis_names": ["<b>genes</b>", None, "$t$"],
        "slice_names": [GENES, None, None],
    }
    return json.dumps(document).encode()
