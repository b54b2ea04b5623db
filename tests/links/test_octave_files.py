"""Octave's `save -hdf5`, laid out as Octave 10 writes it.

Structs and cell arrays are spelled as in the tests of MATLAB's files.
"""

import h5py
import numpy as np
import pytest

from sionna_odemmse import load_channels

from .test_files import MATLAB, PLAIN, TURNED, H
from .test_matlab_files import is_grid

H, TURNED = np.complex128(H), np.complex128(TURNED)
TYPES = {"f8": "", "f4": "float ", "c16": "complex ", "c8": "float complex "}


def put(parent, name, value):
    group = parent.create_group(name)
    group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    if is_grid(value) and value.dtype.names:
        kind, fields = "struct", group.create_group("value")
        for field in value.dtype.names:
            put(fields, field, value[field])
    elif isinstance(value, tuple):
        kind, fields = "struct", group.create_group("value")
        for field in value[0]:
            put(fields, field, [x[field] for x in value])
    elif isinstance(value, dict):
        kind, fields = "scalar struct", group.create_group("value")
        for field, x in value.items():
            put(fields, field, x)
    elif isinstance(value, list) or is_grid(value):
        items = value if isinstance(value, list) else value.ravel("F")
        kind, cells = "cell", group.create_group("value")
        cells["dims"] = (len(value), 1) if isinstance(value, list) else value.shape[::-1]
        for k, x in enumerate(items):
            put(cells, "_" + str(k).zfill(len(str(len(items)))), x)
    elif isinstance(value, str):
        kind, group["value"] = "sq_string", np.int8([list(value.encode())]).T
    elif isinstance(value, range):
        limits = (value[0], value[-1], value.step)
        kind = "double_range"
        group["value"] = np.array(limits, [(x, float) for x in ("base", "limit", "increment")])
        group["value"].attrs["OCTAVE_RANGE_NELEM"] = len(value)
    elif np.size(value) == 0:
        kind, group["value"] = "matrix", value.shape
        group.attrs["OCTAVE_EMPTY_MATRIX"] = np.uint8(1)
    else:
        array = np.asarray(value).T
        kind = TYPES.get(array.dtype.str[1:], f"{array.dtype} ")
        kind += "matrix" if array.ndim else "scalar"
        if array.dtype.kind == "c":
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        group["value"] = np.uint8(array) if array.dtype == bool else array
    group["type"] = np.bytes_(kind)


def octave(content):
    def save(file):
        with h5py.File(file, "w") as store:
            for name, value in content.items():
                put(store, name, value)

    return save


@pytest.fixture
def loader(tmp_path):
    def of(**content):
        octave(content)(tmp_path / "h.mat")
        return lambda key=None, axes=MATLAB: load_channels(tmp_path / "h.mat", key, axes)

    return of


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16])
def test_axes_are_named_as_octave_shows_them(dtype, loader):
    values = np.arange(72, dtype=dtype).reshape(6, 4, 3)
    others = {"mask": TURNED.real > 0, "note": "text", "fc": 3.5e9, "snr": range(0, 20, 5)}
    load = loader(run={"value": values.transpose(1, 2, 0), "none": np.zeros((0, 3)), **others})
    for key in (None, "run", "run.value"):
        np.testing.assert_array_equal(load(key), values)
    np.testing.assert_array_equal(load("snr", "stream,antenna"), [[[0], [5], [10], [15]]])
    with pytest.warns(UserWarning, match="no axis longer than 1"):
        np.testing.assert_array_equal(load("fc"), [[[3.5e9]]])
    for key, kind in (("mask", "logical"), ("note", "char")):
        with pytest.raises(ValueError, match=f"no numeric array, but run/{key} {kind}"):
            load(key)


@pytest.mark.parametrize("count", [9, 10, 12])
@pytest.mark.parametrize("wrapped", [list, lambda cells: tuple({"h": h, "t": 1.0} for h in cells)])
def test_cells_and_struct_arrays_keep_their_order(count, wrapped, loader):
    channels = H[0] * np.arange(1, count + 1)[:, None, None]
    load = loader(H=wrapped(channels))
    np.testing.assert_array_equal(load(axes=PLAIN), channels)
    np.testing.assert_array_equal(load("H(1,9)", "antenna,stream"), channels[8:9])


def test_a_path_through_octaves_own_groups_gives_the_axes_as_stored(loader):
    load = loader(H=TURNED)
    np.testing.assert_array_equal(load("H"), H)
    np.testing.assert_array_equal(load("H/value", "sample,stream,antenna"), H)


def test_complex_numbers_in_single_precision_are_refused(loader):
    with pytest.raises(ValueError, match=r"single precision.*save -v7"):
        loader(H=np.complex64(TURNED))()
