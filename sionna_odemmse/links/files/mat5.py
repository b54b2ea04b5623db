"""Reads MATLAB's v5 files, which `save` writes unless it is told -v7.3.

SciPy reads a variable whole or not at all, and its listing fails on strings and objects. So this
reads each variable's header, as MathWorks's "MAT-File Format" describes it, and SciPy the data.
"""

import functools
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import io
from scipy.io import matlab

from . import tree
from .tree import Cells, Node, Struct

_COMPRESSED = 15  # the type of a data element
_HEADER_BYTES = 4096
# The classes of an array, and two of its flags.
_CONTAINERS, _SINGLE, _OPAQUE = (1, 2, 3), 7, 17
_NAMED = {4: "char", 5: "sparse", 16: "function_handle"}
_COMPLEX, _LOGICAL = 0x800, 0x200


class _Header(NamedTuple):
    name: str
    flags: int  # whose lowest byte is the class
    shape: tuple[int, ...]
    opaque: str  # the name of such an object's class
    size: int  # in bytes, once unpacked


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    """The contents of consecutive data elements, which are padded to eight bytes."""
    at = 0
    while True:
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # up to four bytes are packed beside their tag
            yield data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
        else:
            yield data[at + 8 : at + 8 + size]
            at += 8 + -(-size // 8) * 8


def _header(data: bytes, order: str) -> _Header:
    (size,), parts = struct.unpack_from(f"{order}I", data, 4), _elements(data[8:], order)
    (flags,) = struct.unpack_from(f"{order}I", next(parts))
    if flags & 0xFF == _OPAQUE:
        name, _, kind = (next(parts).decode("latin1") for _ in range(3))
        return _Header(name, flags, (), kind, size)
    shape = tuple(np.frombuffer(next(parts), f"{order}i4").tolist())
    return _Header(next(parts).decode("latin1"), flags, shape, "", size)


def _headers(path: Path) -> Iterator[_Header]:
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while tag := file.read(8):
            (kind, stored), start = struct.unpack(f"{order}II", tag), file.tell()
            data = file.read(min(stored, _HEADER_BYTES))
            if file.seek(start + stored) > path.stat().st_size:
                raise EOFError("it ends inside a variable")
            unpack = zlib.decompressobj().decompress
            yield _header(unpack(data, _HEADER_BYTES) if kind == _COMPRESSED else tag + data, order)


def _loaded(value: Any, typed: Callable[[], Any]) -> Node:
    """The node for a value that SciPy has loaded.

    SciPy gives logicals as bytes, like small numbers, unless it is asked for MATLAB's classes, and
    then it drops imaginary parts. So `typed` loads that second view, only where there is doubt.
    """
    if not isinstance(value, np.ndarray):
        return tree.other("empty") if value is None else tree.matlab_object("sparse")
    if isinstance(value, matlab.MatlabFunction):
        return tree.matlab_object("function_handle")
    if isinstance(value, matlab.MatlabOpaque):
        kind = value["_Class" if "_Class" in (value.dtype.names or ()) else "s2"].item()
        return tree.matlab_object(kind.decode("latin1") if isinstance(kind, bytes) else kind)
    if value.dtype == np.uint8 and value.size and value.max() <= 1 and typed().dtype == bool:
        return tree.matlab_object("logical", value.shape)
    if not value.dtype.hasobject:
        return tree.array(value.shape, value.dtype, lambda: value, matlab=True)
    items, fields = value.ravel("F"), value.dtype.names

    if fields is None:
        return Cells(value.shape, lambda k: _loaded(items[k], lambda: typed().T.flat[k]))

    def element(k: int) -> Struct:
        return Struct(fields, lambda name: _loaded(items[k][name], lambda: typed().T.flat[k][name]))

    return element(0) if value.size == 1 else Cells(value.shape, element, struct=True)


def root(path: Path) -> Struct:
    headers = {header.name: header for header in _headers(path) if header.name}
    held: dict[str, int] = {}

    def load(name: str) -> Any:
        held[name] = headers[name].size
        tree.check_size(" and ".join(held), sum(held.values()))
        return io.loadmat(path, variable_names=[name])[name]

    @functools.cache
    def typed(name: str) -> Any:
        with warnings.catch_warnings(action="ignore"):  # of the imaginary parts
            return io.loadmat(path, variable_names=[name], mat_dtype=True)[name]

    @functools.cache
    def variable(name: str) -> Node:
        _, flags, shape, opaque, _ = headers[name]
        kind = flags & 0xFF
        if kind in _CONTAINERS:
            return _loaded(load(name), lambda: typed(name))
        if opaque or kind in _NAMED or flags & _LOGICAL:
            return tree.matlab_object(opaque or _NAMED.get(kind, "logical"), shape)
        size = 4 if kind == _SINGLE else 8
        dtype = np.dtype(f"c{2 * size}" if flags & _COMPLEX else f"f{size}")
        return tree.array(shape, dtype, lambda: load(name), matlab=True)

    return Struct(list(headers), variable)
