"""Reads a researcher's own channels from a file. It loads no framework."""

import os
import re
import struct
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...utils import checks
from .. import models
from . import choice, formats, readings, tree, variables
from .readings import AXES
from .tree import FileProblem

# What the libraries raise for a file that is cut short or altered.
_DAMAGE = OSError, EOFError, ValueError, TypeError, LookupError, struct.error, zlib.error


def _checked_axes(axes: str | Sequence[str] | None) -> list[str] | None:
    if axes is None:
        return None
    words = re.split(r"[\s,;]+", axes.strip()) if isinstance(axes, str) else axes
    names = [checks.choice("axes", str(x).strip().lower().removesuffix("s"), AXES) for x in words]
    if "antenna" not in names or "stream" not in names or names.count("part") > 1:
        raise ValueError(
            "`axes` must name antenna and stream at least once each, and part at most once, "
            f"but got {','.join(names)}."
        )
    return names


def load_channels(
    path: str | os.PathLike[str], key: str | None = None, axes: str | Sequence[str] | None = None
) -> np.ndarray:
    """Read channels from a .npy, .npz, HDF5, NetCDF or MATLAB file, for `sweep` or `MIMOLink`.

    Nothing is unpickled. An array may take up to 4 GiB.

    Parameters
    ----------
    path : str or path
        The file, whose format is told from its content.
    key : str or None
        The variable, as "H", "results/H", "data{2}.user", "H{:,3}", or "H_r,H_i" for real and
        imaginary parts. None means the only one that can be meant. A cell array or struct array
        without an index is stacked, and its axes come first.
    axes : str, list of str or None
        The names of the axes that are longer than 1, or else of all, as your own program shows
        them: "antenna", "stream", "sample", or "part" for real and imaginary parts. Axes of one
        name are merged, the first being the slowest. With None, the error shows the shape.

    Returns
    -------
    numpy.ndarray, [samples, antennas, streams]
        The complex channels, with the values and the precision that were stored. NaN marks
        what a NetCDF file calls missing.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_odemmse import load_channels
    >>> np.savez("site.npz", H=np.ones((8, 4, 100, 2)))
    >>> h = load_channels("site.npz", axes="antenna,stream,sample,part")
    >>> print(h.shape, h.dtype)
    (100, 8, 4) complex128
    """
    file, names = Path(path).expanduser(), _checked_axes(axes)
    if not file.is_file():
        raise FileNotFoundError(f"The channel file {file} does not exist, or is no file.")
    try:
        with formats.content(file) as root:
            variable = choice.choose(root, key, names)
            reading = readings.chosen(variable, names)
            array = reading.arranged(variables.stacked(root, variable))
    except FileProblem as error:
        raise ValueError(f"{file}: {error}") from None
    except PermissionError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile) as error:
        remedy = "Copy or save it again."
        raise ValueError(f"{file} is truncated or damaged ({error}). {remedy}") from error
    array = tree.joined(array[..., 0], array[..., 1]) if "part" in reading.names else array[..., 0]
    return models.checked_data(array, str(file))
