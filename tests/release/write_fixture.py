"""Record a release in `tests/release/<version>.zip`, by running that release.

    PYTHONPATH=RELEASE/core:RELEASE/service python -m tests.release.write_fixture

RELEASE is a checkout of its tag or commit. An archive is written once, and never again.
"""

import json
import pickle
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

import msc_dbscan
from msc_dbscan.datasets import make_groups, make_planted
from msc_service.api import problems
from msc_service.api.app import create_app
from tests.release import surface
from tests.support.server import Server, eventually, npy_bytes

KEYS = ("first-key", "second-key")
METHODS = ("msc-dbscan", "msc", "refined", "partition")
PUBLISHED_OPTIONS = [
    {},
    {"epsilon": 0.001},
    {"normalize": "columns"},
    {"normalize": "center"},
    {"rounds": 3},
]


def rounded(planted):
    """Whole numbers keep the archive small."""
    return np.rint(8 * planted.tensor).astype(np.int16)


BLOCKS = rounded(make_planted((16, 14, 12), sizes=(4, 4), strength=60.0))
GROUPS = rounded(make_groups((16, 14, 12), groups=(3, 2, 2), contrast=2.0))
# Stored, since NumPy does not promise that a seed keeps its numbers.
TENSORS = {
    "blocks": BLOCKS,
    "groups": GROUPS,
    "faint": rounded(make_planted((20, 18, 16), sizes=(5, 4), strength=22.0, seed=1)),
    "unequal": rounded(
        make_planted((24, 12, 18), sizes=(4, 3), strength=(90, 35), signed=True, shuffle=True)
    ),
    "noise": rounded(make_planted((12, 12, 12), sizes=(), seed=2)),
}


def table():
    rows = (f"g{i};s{j};t{k};{value}" for (i, j, k), value in np.ndenumerate(BLOCKS))
    return "\n".join(["gene;sample;time;level", *rows]).encode()


def published_labels():
    return [
        {
            "tensor": name,
            "parameters": (parameters := {"method": method, **options}),
            "labels": [m.labels.tolist() for m in msc_dbscan.cluster(tensor, **parameters).modes],
        }
        for name, tensor in TENSORS.items()
        for method in METHODS[:2]
        for options in PUBLISHED_OPTIONS
    ]


def fill(server):
    """Leave jobs in every state, and return what the service says of each."""

    def submit(method):
        return server.submit(GROUPS if method == "partition" else BLOCKS, method=method)

    ids = {f"succeeded {method}": submit(method) for method in METHODS}
    ids["succeeded table"] = server.submit(
        table(), filename="levels.csv", delimiter="semicolon", columns="gene,sample,time,level"
    )
    ids["failed"] = server.submit(np.where(BLOCKS == 0, np.nan, BLOCKS).astype(np.float32))
    keyed = {"Idempotency-Key": "once"}
    ids["succeeded once"] = server.http.post(
        "/v1/jobs?rounds=2", content=npy_bytes(BLOCKS), headers=keyed
    ).json()["id"]
    for job_id in ids.values():
        server.wait(job_id)
    answers = {
        job_id: {
            "result": server.result(job_id),
            "labels": server.http.get(f"/v1/jobs/{job_id}/labels.csv").text,
        }
        for name, job_id in ids.items()
        if name.startswith("succeeded")
    }
    for process in server.descendants():
        process.suspend()
    ids["running"] = submit("msc-dbscan")
    eventually(lambda: server.job(ids["running"])["status"] == "running")
    ids |= {f"queued {method}": submit(method) for method in METHODS}
    ids["queued from_job"] = server.submit(b"", from_job=ids["succeeded table"], method="refined")
    ids["cancelled"] = submit("msc")
    server.http.post(f"/v1/jobs/{ids['cancelled']}/cancel").raise_for_status()
    return {name: {"job": server.job(id), **answers.get(id, {})} for name, id in ids.items()}


def client_files():
    """The release's own modules that its client loads."""
    script = (
        "import sys, msc_service.client\n"
        "for name, module in sys.modules.items():\n"
        "    if name.startswith('msc_'): print(name.split('.')[0], module.__file__)"
    )
    for line in subprocess.check_output([sys.executable, "-c", script], text=True).splitlines():
        package, path = line.split(" ", 1)
        yield f"client/{path[path.rindex(f'/{package}/') + 1 :]}", Path(path).read_bytes()


def main():
    estimator = msc_dbscan.MSCDBSCAN(rounds=2).fit(BLOCKS)
    result = msc_dbscan.cluster(GROUPS, method="partition").with_names(["a", "b", "c"])
    documents = {
        "openapi": create_app().openapi(),
        "callables": surface.callables(),
        "flags": surface.flags(),
        "settings": surface.settings(),
        "statuses": surface.statuses(problems._STATUS),
        "labels": published_labels(),
        "pickled": {"estimator": estimator.result_.to_dict(), "result": result.to_dict()},
    }
    files = dict(client_files())
    files |= {"estimator.pickle": pickle.dumps(estimator), "result.pickle": pickle.dumps(result)}
    files |= {f"tensors/{name}.npy": npy_bytes(tensor) for name, tensor in TENSORS.items()}
    with tempfile.TemporaryDirectory() as scratch:
        # The server is killed, so the database's last changes are still in its write-ahead log.
        with Server(Path(scratch), workers=1, api_keys=",".join(KEYS)) as server:
            documents["jobs"] = fill(server)
        for path in server.data_dir.rglob("*"):
            # The reserve is a mebibyte of random bytes, which every start writes anew.
            if path.is_file() and path.name != "reserve":
                files[f"data/{path.relative_to(server.data_dir)}"] = path.read_bytes()
    files |= {f"{name}.json": json.dumps(value, indent=1) for name, value in documents.items()}
    target = Path(__file__).with_name(f"{msc_dbscan.__version__}.zip")
    with zipfile.ZipFile(target, "x", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        for name in sorted(files):
            archive.writestr(name, files[name])


if __name__ == "__main__":
    main()
