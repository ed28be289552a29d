"""Turns a long table into a tensor."""

import math

from msc_service.formats.errors import FormatError, quote
from msc_service.formats.reading import Reading
from msc_service.formats.tables.dense import densify
from msc_service.formats.tables.keys import read_axis
from msc_service.formats.tables.numbers import read_numbers
from msc_service.formats.tables.roles import assign_roles
from msc_service.formats.tables.table import Table
from msc_service.formats.tensor import LabelledTensor


def pivot(table: Table, reading: Reading) -> LabelledTensor:
    options = reading.options
    if not table.names or table.column(0).is_empty():
        raise FormatError("The table has no rows of data.", code="invalid_table")
    roles = assign_roles(table, options.columns)
    numbers = None if roles.value is None else read_numbers(table, roles.value, options.decimal)
    decimal = options.decimal or ("," if table.delimiter == ";" else ".")
    axes = [read_axis(table, position, reading, decimal) for position in roles.keys]
    if options.date_format and not any(axis.matches_date_format for axis in axes):
        raise FormatError(
            f"No key column is text in the date_format {quote(options.date_format)}. Its first "
            f"keys are {', '.join(quote(axis.names[0]) for axis in axes)}.",
            code="invalid_table",
        )

    def describe_duplicate(earlier: int, later: int) -> str:
        keys = ", ".join(quote(axis.names[axis.indices[later]]) for axis in axes)
        return f"The keys ({keys}) are on {table.place(earlier)} and again on {table.place(later)}"

    values, filling = densify(
        [axis.indices for axis in axes],
        None if numbers is None else numbers.values,
        tuple(len(axis.names) for axis in axes),
        reading,
        absent=math.nan,
        describe_duplicate=describe_duplicate,
    )
    meaning = (
        ("There is no value column, so rows were counted.",) if numbers is None else numbers.notes
    )
    return LabelledTensor(
        values,
        table.format,
        None if roles.value is None else table.names[roles.value] or None,
        axis_names=tuple(table.names[position] or None for position in roles.keys),
        slice_names=tuple(axis.names for axis in axes),
        notes=(
            *table.notes,
            *roles.notes,
            *(note for axis in axes for note in axis.notes),
            *meaning,
            *filling,
        ),
    )
