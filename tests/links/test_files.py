"""The same channels, saved in every way that their owners save them."""

import errno
import pickle
import re
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
from scipy import io

from sionna_odemmse import load_channels
from sionna_odemmse.links.files import formats, tree

H = np.complex64(1e-7 * np.random.default_rng(0).normal(size=(6, 4, 3, 2)) @ [1, 1j])
PLAIN, MATLAB = "sample,antenna,stream", "antenna,stream,sample"
OTHERS = {"location": np.ones((3, 4, 6)), "fc": 3.5e9, "gain": 1j, "note": "text"}


def npy(array):
    return lambda file: np.save(file, array)


def npz(save=np.savez, **arrays):
    return lambda file: save(file, **arrays)


def mat5(content, **options):
    return lambda file: io.savemat(file, content, **options)


def hdf5(content, matlab=False):
    def save(file):
        with h5py.File(file, "w", userblock_size=512 * matlab) as store:
            for name, array in content.items():
                if matlab and np.iscomplexobj(array):
                    array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
                store.create_dataset(name, data=array.T if matlab else array, compression="gzip")
        if matlab:
            file.seek(0)
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")

    return save


PARTS, TURNED = np.stack([H.real, H.imag], 1), H.transpose(1, 2, 0)
FILES = {
    "npy": (npy(H), PLAIN),
    "Fortran order, big-endian, double": (npy(np.asfortranarray(H.astype(">c16"))), PLAIN),
    "parts": (npy(PARTS.astype(">f4")), "Samples, part, antennas, streams"),
    "two sample axes": (
        npy(H.reshape(2, 3, 4, 3).swapaxes(1, 2)),
        ["sample", "antenna", "sample", "stream"],
    ),
    "npz": (npz(np.savez_compressed, Канал=H, meta=np.array({}), **OTHERS), PLAIN),
    "npz with parts": (npz(h=PARTS, snr=np.arange(4.0), pilots=H[0]), "sample,part,antenna,stream"),
    "v5": (mat5({"H": TURNED, **OTHERS}), MATLAB),
    "v5 struct": (mat5({"run": {"inner": {"h": TURNED}, **OTHERS}}, do_compression=True), MATLAB),
    "hdf5": (hdf5({"a/信道": H, "a/location": np.ones((6, 4, 3))}), PLAIN),
    "v7.3": (hdf5({"run/H": TURNED, "#refs#/a": H, "snr": np.ones((1, 4))}, matlab=True), MATLAB),
}
each_file = pytest.mark.parametrize("kind", FILES)


def saved(save, folder):
    with (path := folder / "My Channels.DAT").open("w+b") as file:
        save(file)
    return path


@each_file
def test_all_load_alike(kind, tmp_path):
    found = load_channels(saved(FILES[kind][0], tmp_path), axes=FILES[kind][1])
    np.testing.assert_array_equal(found, H)
    assert found.dtype.isnative


@each_file
def test_no_order_is_guessed(kind, tmp_path):
    with pytest.raises(ValueError, match=r"of shape \(\d.*With `axes`, name") as refusal:
        load_channels(saved(FILES[kind][0], tmp_path))
    assert not re.search(r"(antenna|stream|sample), ?(antenna|stream|sample)", str(refusal.value))


@pytest.mark.parametrize("kind", [npy, lambda x: hdf5({"H": x}), lambda x: mat5({"H": x})])
def test_the_axes_longer_than_one_or_all_are_named(kind, tmp_path):
    path = saved(kind(H[None, :, :, None]), tmp_path)
    for axes in (PLAIN, "stream,sample,antenna,antenna,stream"):
        np.testing.assert_array_equal(load_channels(path, axes=axes), H)
    with pytest.raises(ValueError, match=r"longer than 1, \(6, 4, 3\), or else all"):
        load_channels(path, axes=f"sample,{PLAIN}")


def test_an_array_with_axes_of_size_one_is_a_rival_of_one_without(tmp_path):
    with pytest.raises(ValueError, match="several candidates"):
        load_channels(saved(npz(H=H[None], pilots=H), tmp_path), axes=PLAIN)


@each_file
@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.97])
def test_a_truncated_file_is_called_so(kind, share, tmp_path):
    path = saved(FILES[kind][0], tmp_path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        load_channels(path, axes=FILES[kind][1])


def test_axes_of_one_name_merge_with_the_first_as_the_slowest(tmp_path):
    path = saved(npy(H.reshape(6, 2, 2, 3, 1).transpose(1, 3, 2, 4, 0)), tmp_path)
    found = load_channels(path, axes="antenna,stream,antenna,stream,sample")
    np.testing.assert_array_equal(found, H)


@pytest.mark.parametrize("names", ["H_r,H_i", "real_H,imag_H", "HRe,HIm", "H_I,H_Q"])
@pytest.mark.parametrize("kind", [lambda x: npz(**x), mat5, hdf5])
@pytest.mark.filterwarnings("error")
def test_real_and_imaginary_parts_in_two_variables(names, kind, tmp_path):
    real, imag = names.split(",")
    path = saved(kind({imag: H.imag, real: H.real, "place": np.ones((6, 4, 3))}), tmp_path)
    for key in (None, names):
        np.testing.assert_array_equal(load_channels(path, key, PLAIN), H)
    with pytest.warns(UserWarning, match=f'{real} is loaded alone.* "{names}"'):
        np.testing.assert_array_equal(load_channels(path, real, PLAIN), H.real)


def test_parts_that_do_not_belong_together(tmp_path):
    path = saved(npz(a=H.real, b=H.imag[:2], H=H, H_r=H.real, H_i=H.imag), tmp_path)
    with pytest.raises(ValueError, match="two real arrays of one shape"):
        load_channels(path, "a,b", PLAIN)
    np.testing.assert_array_equal(load_channels(path, axes=PLAIN), H)


def test_a_key_may_begin_like_another_variable(tmp_path):
    path = saved(hdf5({"data/places": H.real, "run/data/H": H}), tmp_path)
    np.testing.assert_array_equal(load_channels(path, "data/H", PLAIN), H)


def test_links_in_an_hdf5_file(tmp_path):
    with h5py.File(path := tmp_path / "h.h5", "w") as store:
        store["runs/7/H"] = H
        store["latest"], store["runs/7/up"] = h5py.SoftLink("/runs/7"), h5py.SoftLink("/runs")
        store["gone"], store["loop"] = h5py.SoftLink("/nowhere"), h5py.SoftLink("/loop")
        store["far"] = h5py.ExternalLink("other.h5", "/H")
    for key in (None, "H", "latest/H"):
        np.testing.assert_array_equal(load_channels(path, key, PLAIN), H)
    for key, message in (("gone", "broken link to /nowhere"), ("far", "links to /H in other.h5")):
        with pytest.raises(ValueError, match=message):
            load_channels(path, key, PLAIN)


HOLDER = """
import sys, h5py
store = h5py.File(sys.argv[1], sys.argv[2][:2], libver="latest")
if sys.argv[2].endswith("swmr"):
    store.swmr_mode = True
print(flush=True)
input()
"""


@pytest.mark.parametrize("mode", ["r", "r+ swmr", "r+"])
def test_an_hdf5_file_that_another_process_has_open(mode, tmp_path):
    with h5py.File(path := tmp_path / "h.h5", "w", libver="latest") as store:
        store["H"] = H
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, path, mode], **pipes) as holder:
        try:
            holder.stdout.readline()
            if mode == "r+":
                with pytest.raises(ValueError, match="open for writing and holds its lock"):
                    load_channels(path, axes=PLAIN)
            else:
                np.testing.assert_array_equal(load_channels(path, axes=PLAIN), H)
        finally:
            holder.kill()


def test_an_hdf5_file_where_locks_do_not_work(tmp_path, monkeypatch):
    class Unlockable(h5py.File):
        def __init__(self, name, *mode, locking=None, **options):
            if mode and locking is not False:
                raise OSError(errno.ENOLCK, "Unable to open file (unable to lock file, errno = 37)")
            super().__init__(name, *mode, **options)

    path = saved(hdf5({"H": H}), tmp_path)
    monkeypatch.setattr(h5py, "File", Unlockable)
    np.testing.assert_array_equal(load_channels(path, axes=PLAIN), H)


def test_keys(tmp_path):
    path = saved(mat5({"up": {"H": TURNED}, "down": {"H": 2 * TURNED, "one": H[0]}}), tmp_path)
    np.testing.assert_array_equal(load_channels(path, "UP.h", MATLAB), H)
    np.testing.assert_array_equal(load_channels(path, "one", "antenna,stream"), H[:1])
    with pytest.warns(UserWarning, match="no axis longer than 1 for sample"):
        np.testing.assert_array_equal(load_channels(path, "one", MATLAB), H[:1])
    for key in (None, "H"):
        with pytest.raises(ValueError, match=r"several candidates: up/H .* down/H .*`key`"):
            load_channels(path, key, MATLAB)
    with pytest.raises(ValueError, match=r"`key` 'G' is not in it\. It holds up/H"):
        load_channels(path, "G", MATLAB)


def text(content):
    return lambda file: file.write(content)


def pytorch_archive(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("h/data.pkl", pickle.dumps(Trap()))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("It was unpickled.",)


@pytest.mark.parametrize(
    ("save", "axes", "message"),
    [
        (npy(np.array([Trap()])), PLAIN, "pickled"),
        (npz(h=np.array([Trap()]), fc=1.0), PLAIN, "pickled"),
        (lambda file: pickle.dump(Trap(), file), PLAIN, "pickled"),
        (
            npy(np.where(np.arange(6)[:, None, None] == 2, np.inf, H)),
            PLAIN,
            "Inf in 1 .* number 2",
        ),
        (npy(0 * H), PLAIN, "only zeros"),
        (npy(H[:0]), PLAIN, "empty"),
        (npy(H), "antenna,stream,part", "part in `axes` needs a real array"),
        (npy(H), "antenna,antenna,sample", "antenna and stream at least once each"),
        (text(b"\x00\x01 who knows"), PLAIN, "no .npy, .npz, HDF5, NetCDF or MATLAB"),
        (text(b"1,2\n3,4\n"), PLAIN, "CSV .* numpy.loadtxt"),
        (text("re;im\r\n-1,5e-3;2\r\n".encode("utf-16")), PLAIN, "CSV"),
        (text(b" (1.0e+00+2.0e+00j)  (3.0e+00-4.0e+00j)\n"), PLAIN, "CSV"),
        (text(b"# Created by Octave 8.4.0\n# name: H\n# type: matrix\n1 2\n"), PLAIN, "save -v7"),
        (text(b"version https://git-lfs.example/spec/v1\noid sha256:ab\n"), PLAIN, "git lfs pull"),
        (text(b"\n<!DOCTYPE html><html>"), PLAIN, "web page"),
        (pytorch_archive, PLAIN, "PyTorch file.*weights_only=True"),
        (lambda file: pickle.dump(0x1950A86A20F9469CFC6C, file, 2), PLAIN, "PyTorch file"),
    ],
)
def test_the_cause_is_named(save, axes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load_channels(saved(save, tmp_path), axes=axes)


@each_file
def test_the_size_limit_needs_only_the_header(kind, tmp_path, monkeypatch):
    path = saved(FILES[kind][0], tmp_path)
    monkeypatch.setattr(tree, "MAX_BYTES", 500)
    for owner, reader in (
        (io, "loadmat"),
        (formats.npy, "read_array"),
        (h5py.Dataset, "__getitem__"),
    ):
        monkeypatch.setattr(owner, reader, lambda *_, **__: pytest.fail("It was read."))
    with pytest.raises(ValueError, match="but the limit is"):
        load_channels(path, axes=FILES[kind][1])


def test_it_loads_no_framework(tmp_path):
    code = f"import sys, sionna_odemmse as s; s.load_channels(sys.argv[1], axes={PLAIN!r})"
    code += "; assert 'tensorflow' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, saved(npy(H), tmp_path)], check=True)
