"""Tensors in S3, through a real server and a real S3-protocol server."""

import numpy as np
import pytest

from msc_dbscan.datasets import make_planted
from tests.support.s3 import ACCESS_KEY, SECRET_KEY, s3_server
from tests.support.tensor_files import file_bytes, labelled

PLANTED = make_planted((16, 14, 12), sizes=[4], strength=60)


@pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
def test_sources_in_s3_are_clustered_and_left_alone(start_server, tmp_path):
    labelled(PLANTED.tensor).to_zarr(tmp_path / "x.zarr", zarr_format=2)
    np.save(tmp_path / "x.npy", PLANTED.tensor)
    file_bytes(tmp_path, "x.parquet", PLANTED.tensor)
    with s3_server() as s3:
        names = ("x.zarr", "x.npy", "x.parquet")
        urls = [s3.upload(tmp_path / name, f"s3://runs/open/{name}") for name in names]
        closed = s3.upload(tmp_path / "x.npy", "s3://runs/open-not/x.npy")
        stored = s3.client.list_objects_v2(Bucket="runs")["Contents"]
        server = start_server(source_roots="s3://runs/open", workers=1, env=s3.env)

        def submit(url):
            return server.http.post("/v1/jobs", json={"source": url})

        for url in urls:
            result = server.result(job_id := submit(url).json()["id"])
            assert result["triclusters"][0]["indices"] == list(PLANTED.triclusters[0])
            assert result["modes"][0]["name"] == (None if url.endswith(".npy") else "gene")
            assert server.http.delete(f"/v1/jobs/{job_id}").is_success

        assert submit(closed).status_code == 403
        absent = server.wait(submit("s3://runs/open/absent.zarr").json()["id"])
        assert absent["error"]["code"] == "source_unreadable"
        assert s3.client.list_objects_v2(Bucket="runs")["Contents"] == stored
    assert ACCESS_KEY not in server.log()
    assert SECRET_KEY not in server.log()
