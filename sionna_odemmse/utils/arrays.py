"""Turns what users hold into NumPy arrays, without loading a framework."""

from typing import Any

import numpy as np


def _holds_tensor(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_tensor, value))
    return hasattr(value, "resolve_conj")


def as_array(value: Any) -> np.ndarray:
    """Convert a number, list or tensor of either framework to a NumPy array.

    `np.asarray` refuses a PyTorch tensor that is a conjugate view, needs a gradient, is sparse, has
    16 bits or lies on another device.
    """
    if not _holds_tensor(value):
        array = np.asarray(value)
        return array.astype(np.float32) if array.dtype.name == "bfloat16" else array
    if isinstance(value, list | tuple):
        return np.asarray([as_array(x) for x in value])
    value = value.detach().to_dense()
    if value.is_complex() and value.element_size() < 8:
        value = value.cfloat()
    elif value.is_floating_point() and value.element_size() < 4:
        value = value.float()
    return np.asarray(value.numpy(force=True))
