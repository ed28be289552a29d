import gzip
import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from msc_service.formats import FormatError, check_upload
from tests.support.public_data import public_file
from tests.support.server import npy_bytes, npy_header

CUBE = np.arange(24).reshape(2, 3, 4)


def npz_bytes(**arrays):
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "f2", "f4", ">f8"])
def test_npy_is_mapped_read_only_in_its_own_dtype(read, dtype):
    values = read(npy_bytes(CUBE.astype(dtype))).values
    assert isinstance(values, np.memmap)
    assert not values.flags.writeable
    assert_array_equal(values, CUBE.astype(dtype), strict=True)


def test_a_pickle_inside_is_never_loaded(refusal, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    array = np.full((1, 1, 1), Trap())
    assert "never unpickled" in refusal(npy_bytes(array))
    assert "never unpickled" in refusal(npz_bytes(x=array))
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("shape", "expected"),
    [((1, 2, 3, 4), (2, 3, 4)), ((2, 1, 3, 4, 1), (2, 3, 4)), ((1, 6, 1, 4), (6, 1, 4))],
)
@pytest.mark.parametrize("order", ["C", "F"])
def test_extra_axes_of_length_one_are_dropped_with_a_note(read, shape, expected, order):
    array = np.asarray(CUBE.reshape(shape), order=order)
    for content in npy_bytes(array), npz_bytes(x=array):
        tensor = read(content)
        assert_array_equal(tensor.values, CUBE.reshape(expected), strict=True)
        assert "of length 1" in tensor.notes[0]
        assert_array_equal(read(content, lazy_from=0).values[:, :, :], CUBE.reshape(expected))


def test_a_stored_npy_tells_its_cheap_blocks_and_names_a_file_that_is_gone(read, tmp_path):
    assert read(npy_bytes(np.asfortranarray(CUBE)), lazy_from=0).values.chunks == (2, 3, 1)
    np.save(tmp_path / "x.npy", CUBE)
    stored = pickle.loads(pickle.dumps(read(tmp_path / "x.npy", lazy_from=0).values))
    assert stored.chunks == (1, 3, 4)
    (tmp_path / "x.npy").unlink()
    with pytest.raises(FileNotFoundError, match=r"x\.npy"):
        stored[:1, :, :]


@pytest.mark.parametrize(
    ("content", "code", "words"),
    [
        (npy_bytes(CUBE[0]), "invalid_tensor", "2 axes (3 x 4)"),
        (npy_bytes(np.ones((2, 2, 2, 2))), "invalid_tensor", "4 axes"),
        (npy_bytes(CUBE[:0]), "invalid_tensor", "empty"),
        (npy_bytes(CUBE * 1j), "invalid_tensor", "complex"),
        (npy_bytes(CUBE.astype(str)), "invalid_tensor", "text"),
        (npy_bytes(CUBE)[:-1], "invalid_file", "truncated"),
        (npy_bytes(CUBE)[:40], "invalid_file", "damaged"),
        (npy_header((-2, -3, 4)), "invalid_tensor", "empty"),
        (npy_header((10**5,) * 3), "tensor_too_large", "MSC_MAX_CELLS"),
        (npy_header((10**6, 2, 2)), "tensor_too_large", "MSC_MAX_AXIS_LENGTH"),
        (gzip.compress(npy_header((1000,) * 3)), "tensor_too_large", "MSC_MAX_EXPANDED_BYTES"),
        (gzip.compress(npy_bytes(CUBE))[:-20], "invalid_file", "cut short"),
        (gzip.compress(bytes(10**6)), "unsupported_format", "known format"),
        (b'{"tensor": [[[1], [2, 3]]]}', "invalid_tensor", "ragged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_a_header_shows_is_refused_at_upload(tmp_path, refusal, content, code, words):
    (tmp_path / "upload").write_bytes(content)
    with pytest.raises(FormatError) as caught:
        check_upload(tmp_path / "upload")
    assert caught.value.code == code
    assert words in caught.value.detail
    assert refusal(content).startswith(code)


@pytest.mark.parametrize("shape", [(1000, 1000, 1000), (20_000, 50, 50)])
def test_the_default_limits_pass_what_users_bring(tmp_path, shape):
    size = 4 * int(np.prod(shape))
    with (tmp_path / "upload").open("wb") as file:
        file.truncate(file.write(npy_header(shape)) + size)
    assert check_upload(tmp_path / "upload") == size


def test_npz_lists_its_arrays_where_several_fit(read, refusal):
    content = npz_bytes(first=CUBE, second=CUBE.T, labels=np.array(["a", "b"]))
    message = refusal(content)
    assert message.startswith("ambiguous_variable")
    assert "'first' (2 x 3 x 4), 'second' (4 x 3 x 2)" in message
    tensor = read(content, variable="second")
    assert tensor.variable == "second"
    assert_array_equal(tensor.values, CUBE.T)
    assert refusal(content, variable="third").startswith("variable_not_found")
    assert "'m' (3 x 4)" in refusal(npz_bytes(m=CUBE[0]))


@pytest.mark.parametrize("lazy_from", [None, 0])
def test_npz_folds_a_matrix_by_dimx(read, lazy_from):
    unfolded = np.ascontiguousarray(CUBE.reshape(2, 12, order="F"))
    tensor = read(npz_bytes(X=unfolded, DimX=CUBE.shape), lazy_from=lazy_from)
    assert_array_equal(tensor.values[:, :, :], CUBE)


def test_the_school_contacts_are_read_as_they_are(read):
    path = public_file("school.npz")
    assert_array_equal(read(path).values, np.load(path)["contacts"], strict=True)
