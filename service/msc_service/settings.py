"""Everything an operator can set. Each field is also an environment variable, `MSC_<NAME>`."""

from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ByteSize, Field, SecretStr, TypeAdapter, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from msc_service.formats import ReadLimits

_READING = ReadLimits()
MIB = 2**20
GIB = 2**30


def _parse_size(value: Any) -> Any:
    return int(TypeAdapter(ByteSize).validate_python(value)) if isinstance(value, str) else value


Bytes = Annotated[int, BeforeValidator(_parse_size)]
"""A number of bytes, which text may give with a unit: 500MB, 16GiB."""
Seconds = Annotated[float, Field(le=1e10, allow_inf_nan=False)]


class Settings(BaseSettings):
    """How the service listens, how much it takes on, and where it keeps its data."""

    model_config = SettingsConfigDict(
        env_prefix="MSC_",
        env_ignore_empty=True,
        frozen=True,
        # A rejected value may be a key.
        hide_input_in_errors=True,
    )

    host: str = Field(default="127.0.0.1", description="The address to listen on.")
    port: int = Field(
        default=8000, ge=0, le=65535, description="The port to listen on; 0 picks a free one."
    )
    data_dir: Path = Field(
        default=Path("msc-data"), description="Where jobs, inputs and results are kept."
    )
    workers: int | None = Field(
        default=None, ge=1, description="How many jobs run at once. By default, one a core."
    )
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="The least severe level that is logged."
    )
    log_format: Literal["auto", "json", "text"] = Field(
        default="auto", description="auto is text on a terminal, and JSON lines elsewhere."
    )

    api_keys: Annotated[tuple[SecretStr, ...], NoDecode] = Field(
        default=(), description="Comma-separated keys. With none, no key is asked for."
    )
    allowed_hosts: Annotated[tuple[str, ...], NoDecode] = Field(
        default=(), description="Host names, besides localhost, that a keyless service answers to."
    )
    source_roots: Annotated[tuple[str, ...], NoDecode] = Field(
        default=(), description="Comma-separated prefixes under which a `source` may lie."
    )

    max_upload_bytes: Bytes = Field(
        default=16 * GIB, ge=1, description="The largest request body, or source fetched whole."
    )
    max_json_bytes: Bytes = Field(
        default=_READING.max_json_bytes, ge=1, description="The largest JSON tensor."
    )
    max_expanded_bytes: Bytes = Field(
        default=_READING.max_expanded_bytes,
        ge=1,
        description="What a highly compressed or sparse file may expand to.",
    )
    max_cells: int = Field(
        default=_READING.max_cells, ge=1, description="The most cells in a tensor."
    )
    max_axis_length: int = Field(
        default=_READING.max_axis_length, ge=1, description="The longest axis."
    )
    max_similarity_bytes: Bytes = Field(
        default=512 * MIB, ge=0, description="The largest similarity matrix that is downloaded."
    )
    max_queued: int = Field(
        default=10_000, ge=1, description="The most jobs queued or being uploaded."
    )
    max_waiting: int = Field(default=500, ge=0, description="The most requests held by `wait`.")
    max_wait_seconds: Seconds = Field(
        default=300, ge=0, description="A longer `wait` is cut to this."
    )
    min_free_bytes: Bytes = Field(
        default=64 * MIB, ge=0, description="Disk space that uploads must leave free."
    )
    upload_idle_seconds: Seconds = Field(
        default=60, gt=0, description="How long an upload may send nothing."
    )

    job_timeout_seconds: Seconds = Field(
        default=6 * 3600, gt=0, description="How long a job may run."
    )
    worker_memory_bytes: Bytes | None = Field(
        default=None, ge=1, description="The most memory that one worker may allocate (Linux)."
    )
    max_attempts: int = Field(
        default=3, ge=1, description="A job fails once it has lost its worker this many times."
    )
    max_interruptions: int = Field(
        default=25, ge=1, description="A job fails once the service has died under it this often."
    )
    retention_seconds: Seconds = Field(
        default=7 * 86400, gt=0, description="How long a finished job is kept."
    )
    shutdown_grace_seconds: Seconds = Field(
        default=20, ge=0, description="How long running jobs get to finish after SIGTERM."
    )

    dask_scheduler: str | None = Field(
        default=None, description="The address of a Dask scheduler for large jobs."
    )
    dask_min_bytes: Bytes = Field(
        default=GIB, ge=0, description="Tensors of this size or more run on Dask."
    )
    dask_timeout_seconds: Seconds = Field(
        default=30, gt=0, description="How long to wait for the scheduler, and for a worker on it."
    )

    @property
    def read_limits(self) -> ReadLimits:
        """The limits that the file readers enforce."""
        return ReadLimits(**{limit.name: getattr(self, limit.name) for limit in fields(ReadLimits)})

    @field_validator("api_keys", "allowed_hosts", "source_roots", mode="before")
    @classmethod
    def _split_commas(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        items = [item.strip() for item in value.split(",") if item.strip()]
        if not items:
            # Such as "$KEY_A,$KEY_B" with neither set, which must not open the service to all.
            raise ValueError("holds only commas and spaces: list the values, or leave it unset")
        return items

    @field_validator("api_keys")
    @classmethod
    def _check_keys_fit_a_header(cls, keys: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        for key in (key.get_secret_value() for key in keys):
            if not key or not all("!" <= character <= "~" for character in key):
                raise ValueError("a key may hold only ASCII letters, digits and punctuation")
        return keys

    @field_validator("log_level", "log_format", mode="before")
    @classmethod
    def _ignore_case(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value
