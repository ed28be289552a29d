"""Write a job's result and labels to the folder that its submitter named. Runs in a worker."""

import time
from collections.abc import Sequence
from pathlib import Path

from msc_dbscan import MSCError, Result
from msc_service.formats.labels import labels_csv
from msc_service.jobs.destinations import check_output
from msc_service.jobs.job import ServiceError, UnavailableError
from msc_service.jobs.store.files import JobFiles
from msc_service.jobs.store.storage import Folder, Storage, open_storage

# In the order of writing: whoever sees the result may rely on the others.
_CSV, _PARQUET, _RESULT = "labels.csv", "labels.parquet", "result.json"
_RETRY_SECONDS = (1, 2, 4, 8)


def write_output(files: JobFiles, url: str, roots: Sequence[str], scratch: Path) -> None:
    # Again, since links and the operator's roots may have changed while the job was queued.
    check_output(url, roots)
    document = files.read(files.result)
    result = Result.model_validate_json(document)
    (drafts := scratch / "output").mkdir()
    (drafts / _CSV).write_bytes(labels_csv(result).encode())
    _write_parquet(result, drafts / _PARQUET)
    (drafts / _RESULT).write_bytes(document)
    target = open_storage(url)
    for pause in (*_RETRY_SECONDS, None):
        try:
            _deliver(drafts, target)
            break
        except (MSCError, FileNotFoundError) as error:
            cause = (error.__cause__ if isinstance(error, UnavailableError) else None) or error
            is_lasting = isinstance(cause, PermissionError | FileNotFoundError | MSCError)
            if pause is None or is_lasting or isinstance(target, Folder):
                raise _unwritable(cause) from None
            time.sleep(pause)


def _deliver(drafts: Path, target: Storage) -> None:
    if isinstance(target, Folder):
        target.create()
    # An earlier job's result must never be seen beside this one's labels.
    target.remove_file(_RESULT)
    for name in (_CSV, _PARQUET, _RESULT):
        target.put(drafts / name, name, keep=True)


def _write_parquet(result: Result, path: Path) -> None:
    """The columns of labels.csv, with names as they are: no spreadsheet opens this."""
    import polars as pl

    rows = (
        (mode.axis, index, mode.slice_names and mode.slice_names[index], label)
        for mode in result.modes
        for index, label in enumerate(mode.labels.tolist())
    )
    schema = {"axis": pl.Int64, "index": pl.Int64, "name": pl.String, "cluster": pl.Int64}
    pl.DataFrame(list(rows), schema=schema, orient="row").write_parquet(path)


def _unwritable(cause: BaseException) -> ServiceError:
    """Without a driver's own words, which may hold credentials."""
    if isinstance(cause, MSCError):
        reason = cause.detail.rstrip(".")
    elif isinstance(cause, PermissionError):
        reason = "The service has no permission to write there"
    elif isinstance(cause, FileNotFoundError):
        reason = "Its bucket does not exist"
    elif isinstance(cause, FileExistsError | NotADirectoryError | IsADirectoryError):
        reason = "A file stands where a folder is needed, or the reverse"
    else:
        reason = f"Its storage did not answer as it should ({type(cause).__name__})"
    return ServiceError(
        f"The output could not be written. {reason}. Mend that, and submit again with from_job.",
        code="output_unwritable",
    )
