"""Reads the files of Octave's `save -hdf5`, where each value is a group of a `type` and a `value`.

As in MATLAB's v7.3, each array's axes are reversed.
"""

from typing import Any

import numpy as np

from . import tree
from .tree import Cells, Node, Struct

_NOT_NUMERIC = {"bool": "logical", "string": "char", "function": "function_handle"}
_SINGLE = (
    "it holds complex numbers in single precision, which Octave does not write correctly to HDF5. "
    "Save them again, with save -v7."
)


def _cells(value: Any) -> Cells:
    """A cell array, whose elements are named _0 to _8, or _00 to _11, and so on."""
    shape = tuple(value["dims"][()].tolist()[::-1])
    digits = len(str(np.prod(shape)))
    return Cells(shape, lambda index: _node(value[f"_{index:0{digits}}"]), value.id)


def _struct_array(value: Any) -> Node:
    """A struct array, each of whose fields is a cell array of all elements' values."""
    fields = {name: x for name in value if isinstance(x := _node(value[name]), Cells)}
    return tree.struct_array(fields, value.id) if fields else tree.other("empty")


def _range(value: Any) -> Node:
    (first, _, step), count = value[()].tolist(), int(value.attrs["OCTAVE_RANGE_NELEM"])
    return tree.array(
        (1, count), np.dtype(float), lambda: first + step * np.arange(count)[None], matlab=True
    )


def _node(group: Any) -> Node:
    kind, value = group["type"][()].decode("ascii", "replace"), group["value"]
    if "OCTAVE_EMPTY_MATRIX" in group.attrs:
        return tree.empty()
    if kind == "cell":
        return _cells(value)
    if kind == "struct":
        return _struct_array(value)
    if kind == "scalar struct":
        return Struct(list(value), lambda name: _node(value[name]), value.id)
    if kind in ("range", "double_range"):
        return _range(value)
    for word, name in _NOT_NUMERIC.items():
        if word in kind:
            return tree.other(name)
    if "sparse" in kind or not kind.endswith(("matrix", "scalar")):
        return tree.matlab_object("sparse" if "sparse" in kind else kind, program="Octave")
    shape = value.shape[::-1] or (1, 1)
    if kind.startswith("float complex"):
        return tree.other("complex single", _SINGLE, shape)
    return tree.array(
        shape, value.dtype, lambda: value[()].T.reshape(shape), matlab=True, identity=value.id
    )


def root(store: Any, stored: Node) -> Node:
    """The tree of an HDF5 file, in which what Octave has written appears as Octave shows it."""
    if not isinstance(stored, Struct):
        return stored

    def variable(name: str) -> Node:
        found = stored.get(name)
        marked = isinstance(found, Struct) and "OCTAVE_NEW_FORMAT" in store[name].attrs
        return _node(store[name]) if marked else found

    return stored._replace(get=variable, stored=stored)
