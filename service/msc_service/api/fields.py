"""The fields of a submission, from wherever they came: query, form or JSON."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from msc_dbscan import InvalidParameterError, Parameters
from msc_service.api.schemas import Wait
from msc_service.formats import ReadOptions


class SubmitOptions(BaseModel, frozen=True):
    """The fields that concern the submission itself."""

    source: str | None = Field(
        default=None,
        min_length=1,
        max_length=4096,
        description="In place of an upload: a URL such as s3://bucket/x.zarr, under one of the "
        "operator's MSC_SOURCE_ROOTS.",
    )
    from_job: str | None = Field(
        default=None,
        min_length=1,
        max_length=100,
        description="In place of an upload: the id of an earlier job, whose tensor is read again "
        "as it was then.",
    )
    filename: str | None = Field(
        default=None, min_length=1, max_length=1024, description="The name of the uploaded file."
    )
    wait: Wait = 0


FIELD_MODELS: tuple[type[BaseModel], ...] = (Parameters, ReadOptions, SubmitOptions)
_NAMES = [name for model in FIELD_MODELS for name in model.model_fields]


class Fields:
    """Collects named values, and hands each to the model that defines it."""

    def __init__(self) -> None:
        self._values: dict[str, object] = {}

    def update(self, items: Iterable[tuple[str, object]]) -> None:
        for name, value in items:
            if name not in _NAMES:
                raise _unknown(name)
            # Browsers send a blank for every field that was left alone.
            if value is None or value == "":
                continue
            if str(self._values.setdefault(name, value)) != str(value):
                raise InvalidParameterError(f"{name} is given twice, with different values.")

    def parameters(self) -> Parameters:
        return Parameters.parse(self._of(Parameters))

    def read_options(self, inherited: ReadOptions | None = None) -> ReadOptions:
        defaults = inherited.model_dump(exclude_defaults=True) if inherited else {}
        return ReadOptions.parse(defaults | self._of(ReadOptions))

    def submit_options(self) -> SubmitOptions:
        try:
            return SubmitOptions.model_validate(self._of(SubmitOptions))
        except ValidationError as error:
            # Without the value, since a source may hold a password.
            first = error.errors()[0]
            reason = first["msg"][0].lower() + first["msg"][1:]
            raise InvalidParameterError(f"Invalid {first['loc'][0]}: {reason}.") from None

    def check(self) -> None:
        self.parameters()
        self.read_options()
        self.submit_options()

    def _of(self, model: type[BaseModel]) -> dict[str, Any]:
        return {name: value for name, value in self._values.items() if name in model.model_fields}


def _unknown(name: str) -> InvalidParameterError:
    close = get_close_matches(name[:60], _NAMES, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return InvalidParameterError(
        f"Unknown parameter {name[:60]!r}.{hint} The parameters are: {', '.join(_NAMES)}."
    )
