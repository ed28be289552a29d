import numpy as np
import pytest
from numpy.testing import assert_array_equal

from msc_service.formats import ReadLimits

EXPECTED = np.zeros((2, 2, 3))
EXPECTED[0, 0, 0], EXPECTED[1, 1, 2] = 1.5, -4
ENTRIES = "1 1 1 1.5\n2 2 3 -4\n"


@pytest.mark.parametrize(
    "content",
    [
        ENTRIES,
        "# a remark, in Zürich\r\n\r\n1\t1\t1\t1.5 # first\r\n  2  2  3  -4e0",
        ENTRIES.encode("utf-16"),
        ENTRIES.encode("utf-8-sig"),
        "sptensor\n3\n2 2 3\n2\n" + ENTRIES,
        "3 2\n2 2 3\n" + ENTRIES,
        "3\n2 2 3\n" + ENTRIES,
        "1 1 1 1 1.5\n2 1 2 3 -4\n",
        "1.0e+00 1.0e+00 1.0e+00 1.5\n2.0e+00 2.0e+00 3.0e+00 -4\n",
        "tensor\n3\n2 2 3\n" + "".join(f"{cell}\n" for cell in EXPECTED.ravel("F")),
    ],
)
def test_every_dialect_gives_the_tensor(read, content):
    tensor = read(content)
    assert tensor.format == "tns"
    assert_array_equal(tensor.values, EXPECTED)


def test_the_header_keeps_slices_that_have_no_entry(read):
    assert read("sptensor\n3\n5 6 7\n2\n" + ENTRIES).values.shape == (5, 6, 7)


def test_duplicates_can_be_combined_and_absent_cells_filled(read):
    assert_array_equal(read("1 1 2 1\n1 1 2 2\n", aggregate="sum", fill=-1).values, [[[-1, 3]]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("sptensor\n3\n2 2 2\n2\n\n" + ENTRIES, "line 7, the index 3 in column 3 lies outside"),
        ("sptensor\n3\n2 2 3\n5\n" + ENTRIES, "promises 5 entries, and the file has 2"),
        ("sptensor\n3\n2 2\n", "header"),
        ("# remark\n1 1 1 1\n1 0 1 1\n", "line 3, the index 0 in column 2"),
        ("1 1 1 1\n1 1.5 1 1\n", "line 2, the index 1.5"),
        ("1 1 1 1\n1 1 2\n", "Line 2 of the .tns file has 3 fields"),
        ("1 1 1 1\n1 1 2 2,5\n", "Line 2 of the .tns file has '2,5'"),
        ("1 1 1 1\n2 2 2 2\n\n1 1 1 3\n", "cell 1 1 1 is on line 1 and again on line 4"),
        ("2 2 2 2 1\n", "4 axes"),
    ],
)
def test_a_mistake_is_named_with_its_line(refusal, content, words):
    assert words in refusal(content)


@pytest.mark.parametrize("header", ["", "sptensor\n3\n2 2 3\n2\n"])
def test_indices_from_zero_are_read_with_a_note(read, header):
    tensor = read(header + "0 0 0 1.5\n1 1 2 -4\n")
    assert_array_equal(tensor.values, EXPECTED)
    assert "counted from 0" in tensor.notes[0]


def test_a_fourth_index_can_be_selected_and_axes_shared(read):
    text = "1 1 1 2 1.5\n2 2 3 2 -4\n1 1 1 1 9\n"
    assert_array_equal(read(text, select="3:1").values, EXPECTED)
    assert read(ENTRIES, shared_axes="0,2").values.shape == (3, 2, 3)


def test_a_large_shape_stays_sparse_whatever_the_limit_on_cells(read, refusal):
    text = "1 1 1 1.5\n100000 100000 30000 -4\n"
    values = read(text, limits=ReadLimits(max_cells=10)).values
    assert (values.shape, values.data.tolist()) == ((100_000, 100_000, 30_000), [1.5, -4])
    assert np.transpose(values.coords).tolist() == [[0, 0, 0], [99_999, 99_999, 29_999]]
    assert "MSC_MAX_CELLS" in refusal(text, fill=1)
    assert "again on line 3" in refusal(text + "1 1 1 2\n")


@pytest.mark.parametrize(
    "text", ["sptensor\n3\n9 9 9\n11\n", "1 1 1 1\n" * 20 + "not parsed 1 1\n"]
)
def test_too_many_entries_are_refused_before_they_are_parsed(refusal, text):
    assert "MSC_MAX_ENTRIES" in refusal(text, limits=ReadLimits(max_entries=10))
