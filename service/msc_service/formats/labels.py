"""A result's labels as CSV."""

import csv
import io
import re

from msc_dbscan import Result

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_PLAIN_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def labels_csv(result: Result) -> str:
    """One row a slice: axis, index, name, cluster. Cluster -1 is "in no cluster"."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["axis", "index", "name", "cluster"])
    for mode in result.modes:
        names = mode.slice_names or [""] * len(mode.labels)
        writer.writerows(
            (mode.axis, index, _as_text(name), label)
            for index, (name, label) in enumerate(zip(names, mode.labels.tolist(), strict=True))
        )
    return text.getvalue()


def _as_text(name: str) -> str:
    """Put an apostrophe before what a spreadsheet would run. A latitude of -22.5 needs none."""
    if _FORMULA.match(name) and not _PLAIN_NEGATIVE_NUMBER.fullmatch(name):
        name = f"'{name}"
    # Where the list separator is a semicolon or a tab, a new cell starts after each one.
    return re.sub(r"([;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", name)
