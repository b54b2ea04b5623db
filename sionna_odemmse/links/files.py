"""Reads a researcher's own channels from a file. It loads no framework."""

import os
import re
import struct
import unicodedata
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..utils import checks
from . import containers, models
from .containers import FileProblem, Variable

_AXES = ("sample", "antenna", "stream", "part")
_LISTED = 12  # variables in a message


def _checked_axes(axes: str | Sequence[str] | None) -> list[str] | None:
    if axes is None:
        return None
    words = re.split(r"[\s,;]+", axes.strip()) if isinstance(axes, str) else axes
    names = [checks.choice("axes", str(x).strip().lower().removesuffix("s"), _AXES) for x in words]
    if names.count("antenna") != 1 or names.count("stream") != 1 or names.count("part") > 1:
        raise ValueError(
            "`axes` must name antenna and stream once each, part at most once, and any number of "
            f"sample, but got {','.join(names)}."
        )
    return names


def _plain(name: str) -> str:
    """A name as any system would have typed it."""
    return unicodedata.normalize("NFKC", name).casefold().replace(".", "/").strip("/ ")


def _listing(variables: Sequence[Variable]) -> str:
    shown = [f"{x.name or 'an array'} {x.shape} {x.kind}" for x in variables[:_LISTED]]
    return ", ".join(shown + ["and more"] * (len(variables) > _LISTED)) or "nothing"


def _fits(variable: Variable, axes: list[str]) -> bool:
    missing = len(axes) - len(variable.shape)
    return missing == 0 or (variable.matlab and missing > 0)


def _choose(variables: list[Variable], key: str | None, axes: list[str] | None) -> Variable:
    """Each preference applies only if some variable meets it."""
    found = variables
    if key is not None:
        found = [x for x in found if f"/{_plain(x.name)}".endswith(f"/{_plain(key)}")]
        if not found:
            raise FileProblem(f"`key` {key!r} is not in it. It holds {_listing(variables)}.")
        preferences = [lambda x: _plain(x.name) == _plain(key), lambda x: x.name == key]
    else:
        kind = "real" if axes and "part" in axes else "complex"
        preferences = [
            lambda x: x.kind in ("complex", "real", "pickled"),
            lambda x: (
                x.kind == "pickled" or (len(x.shape) > 1 and np.prod(x.shape, dtype=float) > 1)
            ),
            lambda x: x.kind == kind,
            lambda x: sum(size > 1 for size in x.shape) > 1 or x.kind == "pickled",
            lambda x: axes is None or _fits(x, axes) or x.kind == "pickled",
        ]
    for preference in preferences:
        found = [x for x in found if preference(x)] or found
    if len(found) > 1:
        raise FileProblem(f"it holds several candidates: {_listing(found)}. Choose one with `key`.")
    if found and found[0].kind == "pickled":
        raise FileProblem(containers.PICKLED)
    if not found or found[0].kind not in ("complex", "real"):
        raise FileProblem(f"it holds no numeric array, but {_listing(found)}.")
    return found[0]


def _arranged(variable: Variable, axes: list[str] | None) -> np.ndarray:
    subject = f"{variable.name or 'its array'} is {variable.kind}, of shape {variable.shape}"
    if axes is None or not _fits(variable, axes):
        example = ["sample"] * (len(variable.shape) - 2) + ["antenna", "stream"]
        raise FileProblem(
            f"{subject}. Name each of those axes, in that order, with `axes`: for example "
            f"{','.join(example)}. The name for real and imaginary parts is part."
        )
    shape = variable.shape + (1,) * (len(axes) - len(variable.shape))
    if "part" in axes and (variable.kind != "real" or shape[axes.index("part")] != 2):
        raise FileProblem(
            f"{subject}, but part in `axes` needs a real array, and an axis of size 2."
        )
    if 0 in shape:
        raise FileProblem(f"{subject}, and so empty.")
    order = sorted(range(len(axes)), key=lambda axis: _AXES.index(axes[axis]))
    array = variable.read().reshape(shape).transpose(order)
    if "part" in axes:
        array = containers.joined(array[..., 0], array[..., 1])
    return array.reshape(-1, *array.shape[-2:])


def load_channels(
    path: str | os.PathLike[str], key: str | None = None, axes: str | Sequence[str] | None = None
) -> np.ndarray:
    """Complex channels [samples, antennas, streams] from a .npy, .npz, HDF5 or MATLAB file.

    The values and their precision are those stored. An array may take up to 4 GiB.

    Parameters
    ----------
    path : file
    key : str or None
        The variable, as "H" or "results/H". None: the only one that can be meant.
    axes : str or list of str
        Each axis as your own program shows it: "antenna", "stream", any number of "sample", and
        "part" for real and imaginary parts. For example "antenna,stream,sample". Without it, the
        error shows the shape that was found.
    """
    file, names = Path(path).expanduser(), _checked_axes(axes)
    if not file.is_file():
        raise FileNotFoundError(f"The channel file {file} does not exist, or is no file.")

    def wanted(name: str) -> bool:
        return key is None or _plain(key).split("/")[0].split("(")[0] == _plain(name)

    try:
        with containers.variables(file, wanted) as variables:
            array = _arranged(_choose(variables, key, names), names)
    except FileProblem as error:
        raise ValueError(f"{file}: {error}") from None
    except PermissionError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        TypeError,
        KeyError,
        struct.error,
        zlib.error,
        zipfile.BadZipFile,
    ) as error:
        raise ValueError(
            f"{file} is truncated or damaged ({error}). Copy or save it again."
        ) from error
    return models.checked_data(array, str(file))
