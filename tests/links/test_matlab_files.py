"""MATLAB's cells, struct arrays and objects, in v5 and in v7.3.

Here a dict is a struct, a list is a cell array, and a tuple of dicts is a struct array. An array
of objects is a cell array of its shape, and one of records a struct array.
"""

import itertools
import struct
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import io

from sionna_odemmse import load_channels
from sionna_odemmse.links.files import tree

from .test_files import MATLAB, PLAIN, TURNED, H, saved


class Object(str):
    """The name of a MATLAB class."""


def is_grid(value):
    return isinstance(value, np.ndarray) and value.dtype.hasobject


def for_scipy(value):
    if isinstance(value, dict):
        return {name: for_scipy(x) for name, x in value.items()}
    if is_grid(value):
        value = value.copy()
        for part in [value[name] for name in value.dtype.names or ()] or [value]:
            for at in np.ndindex(value.shape):
                part[at] = for_scipy(part[at])
    if not isinstance(value, list | tuple):
        return value
    fields = [(name, object) for name in value[0]] if isinstance(value, tuple) else object
    cells = np.empty((1, len(value)), fields)
    for k, item in enumerate(map(for_scipy, value)):
        cells[0, k] = tuple(item.values()) if isinstance(value, tuple) else item
    return cells


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def opaque(name, kind):
    """An object has three texts and an array of numbers that refer to the file's subsystem."""
    numbers = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1))
    numbers += element(1, b"") + element(6, struct.pack("<I", 0xDD000000))
    texts = b"".join(element(1, x.encode()) for x in (name, "MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, numbers))


def v5(content):
    def save(file):
        plain = {name: x for name, x in content.items() if not isinstance(x, Object)}
        io.savemat(file, for_scipy(plain), do_compression=True)
        file.write(b"".join(opaque(name, content[name]) for name in content if name not in plain))

    return save


def v73(content):
    numbers = itertools.count()

    def references(group, name, items):
        shape, items = (items.T.shape, items.T.flat) if is_grid(items) else ((-1, 1), items)
        made = [put(group.file["#refs#"], str(next(numbers)), x).ref for x in items]
        return group.create_dataset(name, data=np.array(made, h5py.ref_dtype).reshape(shape))

    def put(group, name, value):
        if is_grid(value) and value.dtype.names:
            made, kind = group.create_group(name), "struct"
            for field in value.dtype.names:
                references(made, field, value[field])
        elif isinstance(value, list) or is_grid(value):
            made, kind = references(group, name, value), "cell"
        elif isinstance(value, dict | tuple):
            made, kind = group.create_group(name), "struct"
            for field in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    put(made, field, value[field])
                else:
                    references(made, field, [x[field] for x in value])
        elif isinstance(value, str):
            made = group.create_dataset(name, data=np.ones((6, 1), np.uint32))
            kind = value if isinstance(value, Object) else "char"
            made.attrs.update({"MATLAB_object_decode": 3} if isinstance(value, Object) else {})
        elif np.asarray(value).dtype == bool:
            made, kind = group.create_dataset(name, data=np.uint8(value).T), "logical"
        elif np.size(value) == 0:
            made, kind = group.create_dataset(name, data=np.zeros(2, np.uint64)), "double"
            made.attrs["MATLAB_empty"] = 1
        else:
            array = np.atleast_2d(value).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            made, kind = group.create_dataset(name, data=array), "double"
        made.attrs["MATLAB_class"] = np.bytes_(str(kind))
        return made

    def save(file):
        with h5py.File(file, "w", userblock_size=512) as store:
            store.create_group("#refs#")
            for name, value in content.items():
                put(store, name, value)
        file.seek(0)
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")

    return save


@pytest.fixture(params=[v5, v73])
def loader(request, tmp_path):
    def of(**content):
        path = saved(request.param(content), tmp_path)
        return lambda key=None, axes=PLAIN: load_channels(path, key, axes)

    return of


PLACES, NOTHING = np.arange(18.0).reshape(6, 3), np.zeros((0, 0))
PACKETS = [{"time": 1.0 * k, "csi": h, "note": "text"} for k, h in enumerate(H)]


@pytest.mark.parametrize("cells", [list(H), PACKETS, tuple(PACKETS), [list(H)], {"a": PACKETS}])
def test_cells_are_stacked_and_not_the_positions_beside_them(cells, loader):
    np.testing.assert_array_equal(loader(data=cells, places=PLACES)(), H)


def test_matlabs_own_spelling_names_one_element(loader):
    def station(gain):
        users = [{"channel": gain * TURNED[None, :, k], "loc": PLACES[k]} for k in range(3)]
        return {"user": users, "basestation": [{"channel": np.ones((4, 4, 6)) * 1j}]}

    load = loader(data=[station(2), station(1)], csi=tuple(PACKETS))
    for key in ("data{2}.user.channel", "data(2)/user{:}/channel", "DATA{1, 2}.user.channel"):
        np.testing.assert_array_equal(load(key, "stream,stream,antenna,sample"), H)
    both = load("user.channel", "sample,stream,stream,antenna,sample")
    np.testing.assert_array_equal(both, np.concatenate([2 * H, H]))
    np.testing.assert_array_equal(
        load("data{2}.user{3}.channel", "stream,antenna,sample"), H[..., 2:]
    )
    np.testing.assert_array_equal(load("csi(4).csi", "antenna,stream"), H[3:4])
    for key in ("data{3}.user.channel", "data{0}.user.channel"):
        with pytest.raises(ValueError, match=r"element \d of data, .* count from 1"):
            load(key)
    with pytest.raises(ValueError, match=r"holds .*data/user/channel \(2, 3, 1, 4, 6\) complex"):
        load("G")


def test_a_key_that_ends_at_a_struct_takes_the_channel_in_it(loader):
    load = loader(data=[{"user": PACKETS[:2]}, {"user": PACKETS}])
    np.testing.assert_array_equal(load("data{2}.user"), H)


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ({"csi": H[0, :2]}, r"data\(70\)/csi \(2, 3\) complex, but data\(1\)/csi \(4, 3\)"),
        ({"csi": NOTHING}, r"data\(70\)/csi \(0, 0\)"),
        ({"other": H[0]}, r"data\(70\) has no field csi"),
    ],
)
def test_the_first_element_that_differs_is_named(odd, message, loader):
    load = loader(data=[{"csi": H[0]}] * 69 + [odd, {"csi": H[0, :1]}])
    with pytest.raises(ValueError, match=message):
        load("data.csi")
    np.testing.assert_array_equal(load("data{69}.csi", "antenna,stream"), H[:1])


def test_elements_may_lack_their_imaginary_part_or_digits(loader):
    cells = [np.float32(H[0].real), H[1], np.complex128(H[2]) / 3]
    np.testing.assert_array_equal(loader(data=cells)(), cells)


def test_a_cell_array_of_unlike_things_is_only_a_folder(loader):
    np.testing.assert_array_equal(loader(run=["UMi", 3.5e9, TURNED, PLACES])(axes=MATLAB), H)
    with pytest.raises(ValueError, match="of one shape"):
        loader(run=[H[0], NOTHING, NOTHING])()


@pytest.mark.parametrize("unread", [Object("qd_channel"), [NOTHING] * 64 + [H[0]], list(H.real)])
def test_what_cannot_be_read_still_counts_when_choosing(unread, loader):
    with pytest.raises(ValueError, match=r"several candidates: .*`key`"):
        loader(H=unread, places=PLACES)()


@pytest.mark.parametrize("kind", ["string", "datetime", "table"])
def test_an_object_beside_the_channels_does_no_harm(kind, loader):
    load = loader(H=TURNED, first=Object(kind), second=Object(kind))
    np.testing.assert_array_equal(load(axes=MATLAB), H)
    with pytest.raises(ValueError, match=kind):
        load("second")


@pytest.mark.parametrize(
    "wrapped", [lambda x: {"a": x}, lambda x: [{"b": [x]}], lambda x: ({"a": x}, {"a": x})]
)
@pytest.mark.filterwarnings("error")
def test_a_logical_array_is_no_channel_but_zeros_and_ones_are(wrapped, loader):
    mask = H.real > 0
    with pytest.raises(ValueError, match=r"no numeric array, but run.* logical"):
        loader(run=wrapped(mask))()
    load = loader(run={"mask": wrapped(~mask), "bytes": np.uint8(mask), "gain": 1j})
    np.testing.assert_array_equal(load(), mask)


def test_the_size_limit_counts_the_whole_stack_before_it_is_read(tmp_path, monkeypatch):
    path, read = saved(v73({"H": list(H)}), tmp_path), h5py.Dataset.__getitem__
    monkeypatch.setattr(tree, "MAX_BYTES", 5 * H[0].nbytes)
    monkeypatch.setattr(
        h5py.Dataset,
        "__getitem__",
        lambda self, x: read(self, x) if self.dtype.hasobject else pytest.fail("It was read."),
    )
    with pytest.raises(ValueError, match=r"^.*: H takes .* but the limit is"):
        load_channels(path, axes=PLAIN)


def test_many_cells_take_little_more_memory_than_their_numbers(tmp_path, monkeypatch):
    path = saved(v73({"H": [H[0]] * 1000}), tmp_path)
    monkeypatch.setattr(h5py.h5i, "get_name", lambda _: pytest.fail("That searches the file."))
    tracemalloc.start()
    found = load_channels(path, axes=PLAIN)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.shape == (1000, 4, 3)
    assert peak < 10 * found.nbytes


def test_the_manuals_lines_for_other_tools(tmp_path, monkeypatch):
    """Three users with one antenna each, four antennas at the base station, and six carriers."""
    users = [TURNED[None, :, k] for k in range(3)]
    station = {"user": [{"channel": h, "loc": PLACES[0]} for h in users]}
    drops = np.empty((3, 6), object)
    for user, drop in np.ndindex(drops.shape):
        drops[user, drop] = H[drop, :, user, None]
    for name, save in {
        "drops.mat": v5({"H": drops}),
        "set.mat": v73({"DeepMIMO_dataset": [station]}),
        "qd.mat": v5({"H": users}),
        "rt.npy": lambda file: np.save(file, TURNED[None, :, :, None, None]),
    }.items():
        saved(save, tmp_path).rename(tmp_path / name)
    page = (Path(__file__).parents[2] / "docs" / "channels.md").read_text("utf-8")
    lines = [line for line in page.splitlines() if line.startswith("load_channels(")]
    monkeypatch.chdir(tmp_path)
    np.testing.assert_array_equal([eval(line) for line in lines], [H] * 5)
