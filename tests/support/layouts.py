"""One small labelled tensor, and the rows of each layout that a table can give it."""

import csv
import io

import numpy as np
from numpy.testing import assert_array_equal

CUBE = np.random.default_rng(0).normal(10, 3, size=(7, 4, 5)).round(2)
GENES = ["Aß1", "g2", "g3", "g4", "g10", "g11", "Zürich"]
SAMPLES = ["s0", "s1", "s2", "s3"]
YEARS = ["2001", "2002", "2003", "2004", "2005"]
NAMES = (GENES, SAMPLES, YEARS)


def long_rows(values=CUBE):
    cells = np.ndenumerate(values)
    return [[GENES[i], SAMPLES[j], YEARS[k], value.item()] for (i, j, k), value in cells]


def long(values=CUBE):
    return [["gene", "sample", "year", "level"], *long_rows(values)]


def wide(values=CUBE, years=YEARS):
    rows = [[GENES[i], SAMPLES[j], *values[i, j].tolist()] for i, j in np.ndindex(values.shape[:2])]
    return [["gene", "sample", *years], *rows]


def unfolded(header, values=CUBE):
    return [
        *header,
        *([gene, *row.ravel().tolist()] for gene, row in zip(GENES, values, strict=True)),
    ]


def matrix(year, values=CUBE):
    rows = zip(GENES, values[:, :, year].tolist(), strict=True)
    return [["", *SAMPLES], *([gene, *row] for gene, row in rows)]


def text_of(rows, delimiter=",", decimal=".", **dialect):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **dialect).writerows(
        [str(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row]
        for row in rows
    )
    return text.getvalue()


def assert_is_cube(tensor, order=(0, 1, 2), values=CUBE):
    assert_array_equal(tensor.values, values.transpose(order))
    assert tensor.slice_names == tuple(NAMES[axis] for axis in order)


PAIRS = [(sample, year) for sample in SAMPLES for year in YEARS]
OUTER, INNER = ([pair[side] for pair in PAIRS] for side in (0, 1))
MERGED = [sample if year == YEARS[0] else "" for sample, year in PAIRS]


def databank(values):
    header = ["Country Name", "Country Code", "Series Name", "Series Code"]
    rows = [[g, g.upper() + "X", s, s.upper(), *rest] for g, s, *rest in wide(values)[1:]]
    footer = [[""] * 9, ["Data from database: made up", *[""] * 8], ["Last Updated: 01/02/2024"]]
    return [[*header, *(f"{year} [YR{year}]" for year in YEARS)], *rows, *footer]


def tricluster(values):
    rows = [["Total Times:", 5], ["Total Samples:", 4], ["Total Genes:", 7]]
    for at, year in enumerate(YEARS):
        body = [[number, *row] for number, row in enumerate(matrix(at, values)[1:])]
        rows += [["Time", year], ["ID", "NAME", *SAMPLES], *body]
    return rows


def titled_blocks(values):
    return [row for at, year in enumerate(YEARS) for row in ([year], *matrix(at, values), [])]


def samples_across(values):
    rows = [[GENES[i], YEARS[k], *values[i, :, k].tolist()] for i, k in np.ndindex(7, 5)]
    return [["gene", "year", *SAMPLES], *rows]


# Each layout, and the order in which it gives the axes.
LAYOUTS = {
    "long with a footer": (lambda v: [*long(v), [], ["Source: a survey, of 2024"]], (0, 1, 2)),
    "years across": (wide, (0, 1, 2)),
    "samples across": (samples_across, (0, 2, 1)),
    "with totals": (
        lambda v: [[*row, at or "Total"] for at, row in enumerate(wide(v))],
        (0, 1, 2),
    ),
    "databank": (databank, (0, 1, 2)),
    "pandas' two header rows": (
        lambda v: unfolded([["sample", *OUTER], ["year", *INNER], ["gene", *[""] * 20]], v),
        (0, 1, 2),
    ),
    "pandas' pivot": (
        lambda v: [
            ["", "", *["level"] * 5],
            ["year", "", *YEARS],
            ["gene", "sample", *[""] * 5],
            *wide(v)[1:],
        ],
        (0, 1, 2),
    ),
    "merged header": (lambda v: unfolded([["", *MERGED], ["gene", *INNER]], v), (0, 1, 2)),
    "joined names": (lambda v: unfolded([["gene", *map("_".join, PAIRS)]], v), (0, 1, 2)),
    "totals below": (
        lambda v: [*unfolded([["gene", *map(".".join, PAIRS)]], v), ["Total", *range(20)]],
        (0, 1, 2),
    ),
    "TriCluster": (tricluster, (0, 1, 2)),
    "titled blocks": (titled_blocks, (2, 0, 1)),
}
