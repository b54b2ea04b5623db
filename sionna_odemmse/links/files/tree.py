"""A file's content as a tree of structs, cells and arrays, none of which is read until needed."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

MAX_BYTES = 4 * 2**30
_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"))
# MATLAB's classes that cannot hold a channel.
_NOT_NUMERIC = {"char", "logical", "string", "categorical", "function_handle"}
_NOT_NUMERIC |= {"datetime", "duration", "calendarDuration"}
PICKLED = (
    "it holds a pickled Python object, which could run code and is never opened. Save the channels "
    "as a plain numeric array, with numpy.save."
)


class FileProblem(ValueError):
    """A problem with a file, whose message is already written for the user."""


class Array(NamedTuple):
    shape: tuple[int, ...]  # as the user's program shows it
    kind: str  # "complex", "real", or else what it is
    read: Callable[[], np.ndarray]
    itemsize: int = 0
    matlab: bool = False  # which drops trailing axes of size 1
    obstacle: str = ""  # why it cannot be read, although it may hold channels
    identity: Hashable = None  # the same for all links to it
    labels: str = ""  # the file's own names for the axes, for a message

    @property
    def numeric(self) -> bool:
        return self.kind in ("complex", "real")


class Struct(NamedTuple):
    """A node with named fields: a struct, a group, or the file itself."""

    fields: Sequence[str]
    get: Callable[[str], "Node"]
    identity: Hashable = None
    stored: "Struct | None" = None  # a file of Octave's, as HDF5's own tools show it


class Cells(NamedTuple):
    """A cell array or a struct array."""

    shape: tuple[int, ...]
    get: Callable[[int], "Node"]  # counted from 0, down the columns
    identity: Hashable = None
    struct: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


Node = Array | Struct | Cells


def check_size(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise FileProblem(
            f"{name or 'its array'} takes {size / 2**30:.1f} GiB, but the limit is "
            f"{MAX_BYTES / 2**30:g} GiB. Save fewer samples."
        )


def joined(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    whole = real.astype(np.result_type(real.dtype, imag.dtype, np.complex64))
    whole.imag = imag
    return whole


def _parts(dtype: np.dtype) -> list[str]:
    """The fields of a record that is a complex number."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    return next(([names[x] for x in pair] for pair in _PARTS if set(pair) == set(names)), [])


def array(shape: Sequence[int], dtype: np.dtype, read: Callable[[], Any], **more: Any) -> Array:
    parts = _parts(dtype) if dtype.names else []
    kind = "real" if dtype.kind in "iuf" else "not numeric"

    def whole() -> np.ndarray:
        found = np.asarray(read())
        return joined(*(found[part] for part in parts)) if parts else found

    kind = "complex" if dtype.kind == "c" or parts else kind
    return Array(tuple(shape), kind, whole, dtype.itemsize, **more)


def empty() -> Array:
    """The node for MATLAB's empty array []."""
    return array((0, 0), np.dtype(float), lambda: np.zeros((0, 0)), matlab=True)


def struct_array(fields: Mapping[str, Cells], identity: Hashable) -> Cells:
    """A struct array, from each field's values in all elements."""
    names, shape = list(fields), next(iter(fields.values())).shape
    return Cells(shape, lambda k: Struct(names, lambda name: fields[name].get(k)), identity, True)


def other(kind: str, obstacle: str = "", shape: Sequence[int] = ()) -> Array:
    """The node for something that is listed, but never read."""

    def refuse() -> np.ndarray:
        raise FileProblem(obstacle)

    return Array(tuple(shape), kind, refuse, obstacle=obstacle)


def matlab_object(name: str, shape: Sequence[int] = (), program: str = "MATLAB") -> Array:
    """The node for anything of MATLAB's but a dense numeric array, a struct or a cell array."""
    if name in _NOT_NUMERIC:
        return other(name, shape=shape)
    remedy = "full(H)" if name == "sparse" else "the numeric array that it holds"
    obstacle = f"it holds {program}'s {name} object, which only {program} can read. Save {remedy}."
    return other(f"{name} object", obstacle, shape)
