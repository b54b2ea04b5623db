"""Tells a file's format from its content, and reads NumPy's. Nothing is ever unpickled."""

import contextlib
import functools
import math
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from . import tree
from .tree import PICKLED, Array, FileProblem, Node, Struct

_PYTORCH = (
    "it is a PyTorch file, whose pickled content could run code and is never opened. Convert it: "
    'numpy.save("H.npy", torch.load(path, weights_only=True).numpy(force=True)).'
)
_NUMBER = rb"""["'(]*[-+]?\.?\d[-+.\deEij]*["')]*"""
# How other files begin, and what to say of each.
_OTHERS = {
    rb"\x80\x02\x8a\x0al\xfc\x9cF": _PYTORCH,
    rb"\x80": PICKLED,
    rb"version \S*git-lfs": (
        "it is a Git LFS pointer, and not the data. Fetch that by running git lfs pull in its "
        "repository."
    ),
    rb"Octave-1-|([#%].*\n)*[#%] (Created by Octave|name: .*\n[#%] type: )": (
        "it is in Octave's own format. In Octave, load it and run: save -v7 H.mat H"
    ),
    rb"CDF\x05": "it is CDF-5, a form of NetCDF that is not read. Convert it: nccopy -k nc4 IN OUT",
    rb"(?i)\s*<(!doctype html|html)": "it is a web page, and not the data. Download the raw file.",
    rb"(.*\n){0,5}\s*%s([,;\s]+%s)*[,;\s]*(\n|$)" % (_NUMBER, _NUMBER): (
        "it is CSV or another table in text, which does not say how its numbers form channels. "
        "Read it with numpy.loadtxt, reshape it, and write it with numpy.save."
    ),
}


def _npy(opened: Callable[[], IO[bytes]], size: int) -> Array:
    with opened() as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
        missing = file.tell() + math.prod(shape) * dtype.itemsize - size

    def read() -> np.ndarray:
        if missing > 0:
            raise EOFError(f"{missing} bytes are missing")
        with opened() as file:
            return npy.read_array(file, allow_pickle=False)

    if dtype.hasobject:
        return tree.other("pickled", PICKLED, shape)
    return tree.array(shape, dtype, read)


def _npz(archive: zipfile.ZipFile) -> Struct:
    names = archive.namelist()
    if any(name.endswith(".pkl") for name in names):
        raise FileProblem(_PYTORCH if any(x.endswith("/data.pkl") for x in names) else PICKLED)

    def member(name: str) -> Array:
        info = archive.getinfo(f"{name}.npy")
        return _npy(functools.partial(archive.open, info), info.file_size)

    return Struct([name[:-4] for name in names if name.endswith(".npy")], member)


def _refusal(head: bytes) -> Exception:
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        head = head.decode("utf-16", "ignore").encode()
    text = head.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    for beginning, message in _OTHERS.items():
        if re.match(beginning, text):
            return FileProblem(message)
    if len(head) < 128 and b"MATLAB"[: len(head)] == head[:6]:
        return EOFError(f"it has only {len(head)} bytes")
    return FileProblem(
        "it is no .npy, .npz, HDF5, NetCDF or MATLAB (v5 or v7.3) file. Save it as one of those."
    )


@contextlib.contextmanager
def content(path: Path) -> Iterator[Node]:
    import h5py  # not before it is needed: with SciPy, it would slow every command's start

    from . import hdf5, mat5, netcdf, octave

    with path.open("rb") as file:
        head = file.read(2048)
    if head.startswith(npy.MAGIC_PREFIX):
        yield _npy(lambda: path.open("rb"), path.stat().st_size)
    elif head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            yield _npz(archive)
    elif head.startswith((b"CDF\x01", b"CDF\x02")):
        with netcdf.root(path) as variables:
            yield variables
    elif head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        with hdf5.opened(path) as store:
            matlab = head.startswith(b"MATLAB")
            stored = hdf5.node(store, matlab)
            yield stored if matlab else octave.root(store, stored)
    elif head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        yield mat5.root(path)
    else:
        raise _refusal(head)
