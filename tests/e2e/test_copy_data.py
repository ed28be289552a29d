"""A data directory that 0.1.0 left when it was killed moves to PostgreSQL and S3, whole."""

import json
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from msc_dbscan import MSCError
from msc_service.jobs.store.directory import flocked
from msc_service.server import copy_data
from msc_service.settings import Settings
from tests.release.compare import cut_to
from tests.support.fleet import StoppableS3

STORAGE = "s3://copied/msc"


def _snapshot(folder):
    files = filter(Path.is_file, folder.rglob("*"))
    return {str(p.relative_to(folder)): (p.read_bytes(), p.stat().st_mtime_ns) for p in files}


def test_every_job_is_copied_once_and_the_directory_is_untouched(
    postgres, start_server, tmp_path, monkeypatch
):
    shutil.unpack_archive(Path(__file__).parents[1] / "release" / "0.1.0.zip", tmp_path)
    data, recorded = tmp_path / "data", json.loads((tmp_path / "jobs.json").read_text())
    before, url = _snapshot(data), postgres.new_database()
    with closing(StoppableS3()) as s3:
        s3.use_in_this_process(monkeypatch)
        s3.client.create_bucket(Bucket="copied")
        monkeypatch.setenv("MSC_DATABASE_URL", url)
        monkeypatch.setenv("MSC_STORAGE_URL", STORAGE)
        with flocked(data / "lock"), pytest.raises(MSCError, match="Another service"):
            copy_data(Settings(data_dir=data))
        command = [sys.executable, "-m", "msc_service", "copy-data", "--data-dir", data]
        said = subprocess.check_output(command, text=True)
        assert said == f"Copied {len(recorded)} jobs. {data} is unchanged.\n"
        assert f"{len(recorded)} were there already" in copy_data(Settings(data_dir=data))

        assert _snapshot(data) == before
        assert s3.keys(STORAGE) == {"identity", *(n for n in before if n.startswith("jobs/"))}
        server = start_server(
            env=s3.env,
            database_url=url,
            storage_url=STORAGE,
            api_keys="first-key",
            workers=1,
            retention_seconds=1e10,
        )
        listed = server.http.get("/v1/jobs").json()["jobs"][::-1]
        assert [job["id"] for job in listed] == [each["job"]["id"] for each in recorded.values()]
        for released, job in zip(recorded.values(), listed, strict=True):
            old = released["job"]
            if old["finished_at"] is None:
                assert server.wait(job["id"])["status"] == "succeeded"
            else:
                assert cut_to(old, job | {"expires_at": old["expires_at"]}) == old
            if "result" in released:
                assert cut_to(released["result"], server.result(job["id"])) == released["result"]
