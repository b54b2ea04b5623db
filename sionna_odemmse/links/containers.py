"""Lists the arrays in a NumPy, HDF5 or MATLAB file, from headers alone, and never unpickles."""

import contextlib
import functools
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

MAX_BYTES = 4 * 2**30
_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"))
_COMPRESSED = 15  # MATLAB's miCOMPRESSED


class FileProblem(ValueError):
    """A cause that is already put in words."""


class Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]  # as the user's program shows it
    kind: str  # "complex", "real", or else why it cannot be read
    read: Callable[[], np.ndarray]
    matlab: bool = False  # which drops trailing axes of size 1


def check_size(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise FileProblem(
            f"{name or 'its array'} takes {size / 2**30:.1f} GiB, but the limit is "
            f"{MAX_BYTES / 2**30:g} GiB. Save fewer samples."
        )


def _parts(dtype: np.dtype) -> list[str]:
    """The fields of a record that is a complex number."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    return next(([names[x] for x in pair] for pair in _PARTS if set(pair) == set(names)), [])


def _variable(
    name: str, shape: Any, dtype: np.dtype, read: Callable[[], Any], matlab: bool = False
) -> Variable:
    kind = "real" if dtype.kind in "iuf" else "not numeric"
    kind = "complex" if dtype.kind == "c" or _parts(dtype) else kind

    def checked() -> np.ndarray:
        check_size(name, math.prod(shape) * dtype.itemsize)
        array = np.asarray(read())
        return joined(*(array[part] for part in _parts(dtype))) if _parts(dtype) else array

    return Variable(name, tuple(shape), "pickled" if dtype.hasobject else kind, checked, matlab)


def joined(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    whole = real.astype(np.result_type(real.dtype, np.complex64))
    whole.imag = imag
    return whole


def _npy(name: str, opened: Callable[[], IO[bytes]], size: int) -> Variable:
    with opened() as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
        missing = file.tell() + math.prod(shape) * dtype.itemsize - size

    def read() -> np.ndarray:
        if missing > 0:
            raise EOFError(f"{missing} bytes are missing")
        with opened() as file:
            return npy.read_array(file, allow_pickle=False)

    return _variable(name, shape, dtype, read)


def _hdf5(file: Any, matlab: bool) -> list[Variable]:
    found = []

    def visit(name: str, item: Any) -> None:
        if name.startswith("#") or getattr(item, "shape", None) is None:
            return  # MATLAB's own records, or a group
        text = item.attrs.get("MATLAB_class") in (b"char", b"logical", "char", "logical")
        dtype = np.dtype(bool) if text or item.dtype.hasobject else item.dtype
        shape, read = (
            (item.shape[::-1], lambda: item[()].T) if matlab else (item.shape, lambda: item[()])
        )
        found.append(_variable(name, shape, dtype, read, matlab))

    file.visititems(visit)
    return found


def _mat5_sizes(path: Path) -> Iterator[int]:
    """The bytes of each variable once unpacked, which for a struct its header does not show."""
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128)[126:] == b"IM" else ">II")
        while head := file.read(tag.size):
            (kind, stored), start = tag.unpack(head), file.tell()
            size = stored
            if kind == _COMPRESSED:
                _, size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))
            yield size
            if file.seek(start + stored) > path.stat().st_size:
                raise EOFError("it ends inside a variable")


def _within(name: str, value: Any) -> Iterator[Variable]:
    """A loaded MATLAB value, or those in its struct or cell array."""
    if not isinstance(value, np.ndarray):
        return
    if not value.dtype.hasobject:
        yield _variable(name, value.shape, value.dtype, lambda: value, matlab=True)
        return
    for index, item in enumerate(value.ravel("F")):
        place = name if value.size == 1 else f"{name}({index + 1})"
        for field in value.dtype.names or [None]:
            yield from _within(
                *((place, item) if field is None else (f"{place}/{field}", item[field]))
            )


def _mat5(path: Path, wanted: Callable[[str], bool]) -> list[Variable]:
    """SciPy reads a variable whole or not at all, so sizes are checked before it starts."""
    from scipy import io

    sizes = {
        name: size for (name, *_), size in zip(io.whosmat(path), _mat5_sizes(path), strict=True)
    }
    names = [name for name in sizes if wanted(name)] or list(sizes)
    check_size(" and ".join(names), sum(sizes[name] for name in names))
    content = io.loadmat(path, variable_names=names)
    return [found for name in names for found in _within(name, content.get(name))]


@contextlib.contextmanager
def variables(path: Path, wanted: Callable[[str], bool]) -> Iterator[list[Variable]]:
    """The format follows from the content. `wanted` tells which top-level names are of interest."""
    import h5py

    with path.open("rb") as file:
        head = file.read(128)
    if head.startswith(npy.MAGIC_PREFIX):
        yield [_npy("", lambda: path.open("rb"), path.stat().st_size)]
    elif head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            members = [x for x in archive.infolist() if x.filename.endswith(".npy")]
            if any(x.filename.endswith(".pkl") for x in archive.infolist()):
                raise FileProblem(PICKLED)
            yield [
                _npy(x.filename[:-4], functools.partial(archive.open, x), x.file_size)
                for x in members
            ]
    elif head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            yield _hdf5(file, head.startswith(b"MATLAB"))
    elif head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        yield _mat5(path, wanted)
    elif head.startswith(b"\x80"):
        raise FileProblem(PICKLED)
    elif len(head) < 128 and b"MATLAB"[: len(head)] == head[:6]:
        raise EOFError(f"it has only {len(head)} bytes")
    else:
        raise FileProblem(
            "it is no .npy, .npz, HDF5 or MATLAB (v5 or v7.3) file. Save it as one of those."
        )


PICKLED = (
    "it holds a pickled Python object, which could run code and is never opened. Save the channels "
    "as a plain numeric array, with numpy.save."
)
