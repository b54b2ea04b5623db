"""NetCDF 3 as SciPy writes it, and NetCDF 4 as the HDF5 file that it is."""

import gc

import h5py
import numpy as np
import pytest
from scipy import io

from sionna_odemmse import load_channels
from sionna_odemmse.links import models
from sionna_odemmse.links.files import tree

from .test_files import PLAIN, H

pytestmark = pytest.mark.filterwarnings("error")
DIMENSIONS = ("time", "rx", "tx")
COUNTS = np.arange(-36, 36, dtype=np.int16).reshape(H.shape)


def netcdf3(path, content, version=1, records=False):
    """Each variable is an array with its attributes."""
    with io.netcdf_file(path, "w", version=version) as store:
        for name, size in zip(DIMENSIONS, H.shape, strict=True):
            store.createDimension(name, None if records and name == "time" else size)
        for name, (array, attributes) in content.items():
            spelled = name.encode().decode("latin1")
            variable = store.createVariable(spelled, array.dtype, DIMENSIONS[: array.ndim])
            variable[:] = array
            for key, value in attributes.items():
                setattr(variable, key, value)
    return path


def netcdf4(path, content):
    with h5py.File(path, "w") as store:
        for name, size in zip(DIMENSIONS, H.shape, strict=True):
            store.create_dataset(name, (size,), ">f4").make_scale()
        for name, (array, attributes) in content.items():
            store[name] = array
            for key, value in attributes.items():
                store[name].attrs[key] = np.bytes_(value) if isinstance(value, str) else [value]
            for axis, scale in zip(store[name].dims, DIMENSIONS, strict=False):
                axis.attach_scale(store[scale])
    return path


PAIR = {"csi_real": (H.real, {}), "csi_imag": (H.imag, {}), "x": (np.ones(H.shape[:2]), {})}
each_version = pytest.mark.parametrize("writer", [netcdf3, netcdf4])


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("records", [False, True])
def test_both_parts_are_found_and_the_file_is_closed(version, records, tmp_path):
    path = netcdf3(tmp_path / "h.nc", PAIR | {"Zähler": (COUNTS, {})}, version, records)
    found, counts = (load_channels(path, key, PLAIN) for key in (None, "zähler"))
    with pytest.raises(ValueError, match=r"of shape \(6, 4, 3\) for \(time, rx, tx\)"):
        load_channels(path)
    gc.collect()
    path.write_bytes(b"")
    np.testing.assert_array_equal(found, H, strict=True)
    np.testing.assert_array_equal(counts, COUNTS)


def test_an_attribute_may_have_the_name_of_scipys_own(tmp_path):
    with io.netcdf_file(path := netcdf3(tmp_path / "h.nc", PAIR), "a") as store:
        store.mood = "uplink"
    path.write_bytes(path.read_bytes().replace(b"mood", b"mode"))
    np.testing.assert_array_equal(load_channels(path, axes=PLAIN), H)


@each_version
@pytest.mark.parametrize(
    ("dtype", "mark", "attributes"),
    [
        ("f4", -999, {"_FillValue": np.float32(-999)}),
        ("f4", 1e20, {"_FillValue": np.float32(-999), "missing_value": np.float64(1e20)}),
        ("f8", np.nan, {"_FillValue": np.float64(np.nan)}),
        ("f4", 9.9692099683868690e36, {}),
        ("f8", 9.9692099683868690e36, {}),
        ("i2", -32767, {}),
        ("i2", 99, {"_FillValue": np.int16(99), "scale_factor": 0.25, "add_offset": 3.0}),
    ],
)
def test_missing_entries_become_nan(writer, dtype, mark, attributes, tmp_path, monkeypatch):
    monkeypatch.setattr(models, "checked_data", lambda array, _: array)
    stored = COUNTS.astype(dtype)
    expected = COUNTS * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0)
    stored[2, :, 1], expected[2, :, 1] = mark, np.nan
    path = writer(tmp_path / "h.nc", {"H": (stored, attributes)})
    np.testing.assert_array_equal(load_channels(path, axes=PLAIN), expected)


@each_version
def test_packed_bytes_may_be_unsigned(writer, tmp_path):
    counts = (COUNTS + 150).astype(np.uint8)
    content = {"H": (counts.view(np.int8), {"_Unsigned": "true", "scale_factor": 0.5})}
    found = load_channels(writer(tmp_path / "h.nc", content), axes=PLAIN)
    np.testing.assert_array_equal(found, counts / 2)


def test_the_attributes_of_plain_hdf5_change_nothing(tmp_path):
    with h5py.File(path := tmp_path / "h.h5", "w") as store:
        store.create_dataset("H", data=COUNTS).attrs["scale_factor"] = 2.0
    np.testing.assert_array_equal(load_channels(path, axes=PLAIN), COUNTS)


@pytest.mark.parametrize("records", [False, True])
def test_a_truncated_file_is_called_so(records, tmp_path):
    path = netcdf3(tmp_path / "h.nc", PAIR, records=records)
    whole = path.read_bytes()
    for size in range(4, len(whole), 13):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated"):
            load_channels(path, axes=PLAIN)
    gc.collect()


@each_version
def test_the_size_limit_counts_the_unpacked_numbers(writer, tmp_path, monkeypatch):
    path = writer(tmp_path / "h.nc", {"H": (COUNTS, {"scale_factor": 0.5})})
    monkeypatch.setattr(tree, "MAX_BYTES", 2 * COUNTS.nbytes)
    with pytest.raises(ValueError, match="but the limit is"):
        load_channels(path, axes=PLAIN)


def test_cdf5_is_refused_with_a_remedy(tmp_path):
    (path := tmp_path / "h.nc").write_bytes(b"CDF\x05" + bytes(60))
    with pytest.raises(ValueError, match=r"CDF-5.*nccopy"):
        load_channels(path, axes=PLAIN)
