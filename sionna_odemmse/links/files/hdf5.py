"""Reads HDF5 files, and MATLAB's v7.3 files, which are HDF5 with each array's axes reversed."""

import errno
import functools
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from . import netcdf, tree
from .tree import Cells, FileProblem, Node, Struct

_IN_USE = (
    "another program has it open for writing and holds its lock, so its data may be incomplete. "
    "Close it there. If that program has crashed, clear the lock with: h5clear -s FILE"
)


def opened(path: Path) -> Any:
    """Open a file, also where locks do not work or beside a writer that allows readers (SWMR)."""
    options: dict[str, Any] = {}
    while True:
        try:
            return h5py.File(path, "r", **options)
        except OSError as error:
            cause = str(error).replace(str(path), "")
            if "already open for write" in cause or "SWMR" in cause:
                remedy = {"swmr": True}
            elif "lock " in cause.replace("block", "") or "locking" in cause:
                held = error.errno in (errno.EAGAIN, errno.EACCES)
                remedy = {} if held else {"locking": False}
            else:
                raise
            if remedy.keys() <= options.keys():
                raise FileProblem(_IN_USE) from error
            options |= remedy


def _matlab_class(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode("ascii", "replace") if isinstance(name, bytes) else str(name)


def _holds_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference


def _cells(item: Any, matlab: bool) -> Cells:
    """The cell array that a dataset of references stands for."""
    file = item.file

    @functools.cache
    def references() -> np.ndarray:
        tree.check_size("a cell array", 64 * item.size)  # each becomes a Python object
        return np.ravel(item[()])

    # An element is never asked for its name, which HDF5 would search the whole file for.
    def element(index: int) -> Node:
        reference = references()[index]
        return node(file[reference], matlab) if reference else tree.other("empty")

    return Cells(item.shape[::-1], element, item.id)


def _member(group: Any, name: str, matlab: bool) -> Node:
    link = group.get(name, getlink=True)
    if isinstance(link, h5py.ExternalLink):
        obstacle = f"it only links to {link.path} in {link.filename}. Load that file."
        return tree.other("link to another file", obstacle)
    try:
        item = group[name]
    except (KeyError, RuntimeError):
        if isinstance(link, h5py.SoftLink):
            return tree.other(f"broken link to {link.path}")
        raise
    return node(item, matlab)


def _group(group: Any, matlab: bool) -> Node:
    names = [name for name in group if not name.startswith("#")]  # MATLAB's own records
    first = group.get(names[0]) if matlab and names else None
    if not _holds_references(first) or _matlab_class(first):
        return Struct(names, lambda name: _member(group, name, matlab), group.id)
    # A struct array has, for each field, the references to all elements' values.
    return tree.struct_array({name: _cells(group[name], matlab) for name in names}, group.id)


def node(item: Any, matlab: bool) -> Node:
    marks = set(item.attrs)
    name = _matlab_class(item) if "MATLAB_class" in marks else ""
    if "MATLAB_sparse" in marks:
        return tree.matlab_object("sparse")
    if name in ("char", "logical", "function_handle"):
        return tree.matlab_object(name)
    if isinstance(item, h5py.Group):
        return _group(item, matlab)
    if "MATLAB_object_decode" in marks:
        return tree.matlab_object(name)
    if not isinstance(item, h5py.Dataset) or (shape := item.shape) is None:
        return tree.other("not numeric")
    if "MATLAB_empty" in marks:  # it holds its own shape
        return tree.empty()
    if (dtype := item.dtype).hasobject:
        if _holds_references(item):
            return _cells(item, matlab)
        if h5py.check_string_dtype(dtype) is None:
            obstacle = "it holds rows of varying length. Save them as one array of fixed shape."
            return tree.other("ragged", obstacle, shape)
    if matlab:
        return tree.array(shape[::-1], dtype, lambda: item[()].T, matlab=True, identity=item.id)
    array = tree.array(shape, dtype, lambda: item[()], identity=item.id)
    return netcdf.decoded(array, dtype, item.attrs.get) if "DIMENSION_LIST" in marks else array
