"""A real S3-protocol server on loopback, and an environment that looks nowhere else."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import boto3
from moto.server import ThreadedMotoServer

ACCESS_KEY, SECRET_KEY = "dummy-access-key", "dummy-secret-key"


class S3:
    def __init__(self, endpoint: str) -> None:
        self.env = {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }
        self.client: Any = boto3.client(
            "s3",
            endpoint_url=endpoint,
            aws_access_key_id=ACCESS_KEY,
            aws_secret_access_key=SECRET_KEY,
            region_name="us-east-1",
        )

    def upload(self, path: Path, url: str) -> str:
        """Copy a file or a directory to `url`, making its bucket. Returns `url`."""
        bucket, _, key = url.removeprefix("s3://").partition("/")
        self.client.create_bucket(Bucket=bucket)
        for file in filter(Path.is_file, [path, *path.rglob("*")]):
            name = key if file == path else f"{key}/{file.relative_to(path).as_posix()}"
            self.client.put_object(Bucket=bucket, Key=name, Body=file.read_bytes())
        return url


@contextmanager
def s3_server() -> Iterator[S3]:
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        yield S3(f"http://127.0.0.1:{server.get_host_and_port()[1]}")
    finally:
        server.stop()
