"""Reads NetCDF 3, and decodes the variables of any NetCDF, whose version 4 is HDF5."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io

from . import tree

# What an entry holds that was never written, unless the variable has a `_FillValue`.
_FILL = {"f4": 15 * 2.0**119, "f8": 15 * 2.0**119, "i2": 1 - 2**15, "i4": 1 - 2**31}
_FILL |= {"i8": 2 - 2**63, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}


def decoded(stored: tree.Array, dtype: np.dtype, attribute: Callable[..., Any]) -> tree.Array:
    """A variable with NaN for its missing entries, and with its packing undone."""
    wide = np.dtype(float) if dtype.kind in "iu" else dtype.newbyteorder("=")

    def read() -> np.ndarray:
        raw = stored.read()
        unsigned = attribute("_Unsigned", "") in ("true", b"true")
        values = raw.view(dtype.str.replace("i", "u") if unsigned else dtype).astype(wide)
        fill = attribute("_FillValue", _FILL.get(dtype.str[1:], ()))
        for marks in (fill, attribute("missing_value", ())):
            values[np.isin(raw, np.asarray(marks, None if dtype.kind in "iu" else dtype))] = np.nan
        values *= attribute("scale_factor", 1)
        values += attribute("add_offset", 0)
        return values

    return stored._replace(read=read, itemsize=wide.itemsize) if dtype.kind in "iufc" else stored


@contextlib.contextmanager
def root(path: Path) -> Iterator[tree.Struct]:
    """The variables of a NetCDF 3 file. The file is mapped, and only copies leave this module."""
    with io.netcdf_file(path, mmap=True) as store:
        store.mode = "r"  # SciPy overwrites this with a file's attribute of the same name
        names = {name.encode("latin1").decode(): name for name in store.variables}

        def variable(name: str) -> tree.Array:
            def own() -> Any:
                return store.variables[names[name]]

            dtype, labels = own().data.dtype, f" for ({', '.join(own().dimensions)})"
            stored = tree.array(own().shape, dtype, lambda: own().data.copy(), labels=labels)
            return decoded(stored, dtype, lambda key, default: getattr(own(), key, default))

        yield tree.Struct(list(names), variable)
