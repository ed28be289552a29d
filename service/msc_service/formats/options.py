"""The one definition of the reading parameters, shared by HTTP and the command line."""

import csv
import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, field_validator

from msc_dbscan._parameters import ParameterSet

Format = Literal[
    "npy", "npz", "json", "mat", "netcdf", "hdf5", "csv", "tsv", "parquet", "tns", "zarr"
]
Aggregate = Literal["sum", "mean", "median", "min", "max", "first", "last", "count"]
Name = Annotated[str, Field(min_length=1, max_length=1000)]

_DELIMITER_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "pipe": "|",
    "space": " ",
}


class ReadOptions(ParameterSet):
    """How a file becomes a tensor."""

    _plain_reasons: ClassVar[Mapping[str, str]] = {
        "columns": "name three key columns and, unless rows are to be counted, a value column, "
        "such as gene,sample,time,level"
    }

    format: Format | None = Field(
        default=None, description="The file's format. Recognised from its content where not given."
    )
    variable: Name | None = Field(
        default=None,
        description="The array to take from a file that holds several (.npz, .mat, NetCDF, HDF5, "
        "Zarr).",
    )
    columns: Annotated[tuple[Name, ...], Field(min_length=3, max_length=4)] | None = Field(
        default=None,
        description="For a table: its three key columns, then its value column (as text: "
        "gene,sample,time,level). With three, rows are counted. A number is a position, from 0.",
    )
    aggregate: Aggregate | None = Field(
        default=None,
        description="For a table or .tns: how to combine rows that have the same three keys. "
        "They are an error where not given.",
    )
    fill: float | None = Field(
        default=None,
        allow_inf_nan=False,
        description="For a table or .tns: the value of a cell that has no row. Where not given, "
        "such a cell is missing in a table of values, and 0 in counts and .tns.",
    )
    encoding: Name | None = Field(
        default=None,
        description="For CSV: the text encoding, such as cp1252 or shift_jis. UTF-8, UTF-16 and "
        "UTF-32 are recognised without it.",
    )
    delimiter: str | None = Field(
        default=None,
        description="For CSV: the character between fields, or one of comma, semicolon, tab, pipe "
        "and space. Recognised where not given.",
    )
    decimal: Literal[".", ","] | None = Field(
        default=None,
        description="For CSV: the decimal mark. Needed only where numbers such as 1,234 can be "
        "read both ways.",
    )
    date_format: Name | None = Field(
        default=None,
        description="For a table: how its dates are written, such as %d/%m/%Y. Needed only where "
        "dates such as 01/02/2024 can be read both ways.",
    )
    header_row: int | None = Field(
        default=None,
        ge=0,
        le=1000,
        description="For CSV: the line that holds the column names, from 1, or 0 if there is none. "
        "Recognised where not given.",
    )

    @field_validator("fill", "header_row", mode="before")
    @classmethod
    def _take_no_boolean_for_a_number(cls, value: Any) -> Any:
        return str(value) if isinstance(value, bool) else value

    @field_validator("columns", mode="before")
    @classmethod
    def _split_columns(cls, value: Any) -> Any:
        """Accept one CSV row, so that a name with a comma can be quoted."""
        if isinstance(value, str):
            try:
                value = next(csv.reader([value], skipinitialspace=True), [])
            except csv.Error as error:
                raise ValueError("not one row of names") from error
        if isinstance(value, list | tuple):
            return [str(item).strip() if type(item) in (str, int) else item for item in value]
        return value

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, value: str | None) -> str | None:
        try:
            if value is not None:
                "a".encode(value)
        except (LookupError, ValueError):
            raise ValueError("not a known text encoding; try cp1252, cp1251 or shift_jis") from None
        return value

    @field_validator("delimiter")
    @classmethod
    def _check_delimiter(cls, value: str | None) -> str | None:
        if value is None:
            return None
        value = _DELIMITER_NAMES.get(value.lower(), value)
        if not re.fullmatch(r"[\t -~]", value) or value.isalnum() or value == '"':
            raise ValueError("give one punctuation mark, or comma, semicolon, tab, pipe or space")
        return value

    @field_validator("date_format")
    @classmethod
    def _check_date_format(cls, value: str | None) -> str | None:
        if value is None:
            return None
        fields = [field for field in re.findall(r"%(.?)", value) if field != "%"]
        known = set("aAbBdfHIjmMpSyYz")
        if not fields or not known.issuperset(fields) or len(set(fields)) < len(fields):
            raise ValueError("give a strptime pattern, such as %d/%m/%Y or %m/%d/%Y %H:%M")
        return value
