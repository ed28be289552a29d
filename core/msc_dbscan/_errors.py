"""The exceptions of the project, under one root."""

from collections.abc import Iterable

_NOTES_LEAD_IN = " How the file was read:"


class MSCError(Exception):
    """A failure with a stable `code`, and a `detail` that names the cause and the remedy."""

    code = "error"

    def __init__(self, detail: str, *, code: str | None = None) -> None:
        super().__init__(detail)
        self.detail = detail
        if code is not None:
            self.code = code


class InvalidTensorError(MSCError, ValueError):
    """The input is not a real three-way array that can be clustered."""

    code = "invalid_tensor"


class InvalidParameterError(MSCError, ValueError):
    """A parameter is unknown, out of range, or does not go with the others."""

    code = "invalid_parameter"


class ComputeError(MSCError, RuntimeError):
    """The Dask cluster that was to do the work could not."""

    code = "dask_failed"


def extra_advice(extra: str) -> str:
    """How to install an optional extra. The project is on no package index."""
    return (
        f"Install it from a checkout with: pip install '.[{extra}]', or with: "
        f"pip install 'msc-dbscan[{extra}] @ git+URL', where URL is the project's repository."
    )


def attach_notes(error: MSCError, notes: Iterable[str]) -> None:
    """Put the reader's notes on an error: in `notes`, and in the text, which is all some show."""
    known: tuple[str, ...] = getattr(error, "notes", ())
    notes = tuple(dict.fromkeys((*notes, *known)))
    vars(error)["notes"] = notes
    if unsaid := [note for note in notes if note not in error.detail]:
        lead_in = "" if _NOTES_LEAD_IN in error.detail else _NOTES_LEAD_IN
        error.detail += f"{lead_in} {' '.join(unsaid)}"
        error.args = (error.detail,)
