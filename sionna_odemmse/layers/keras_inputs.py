"""Hands a layer's inputs to Keras in a form that it neither rounds nor fails to save."""

from typing import Any

import keras
import numpy as np

from ..backend import ops
from . import inputs


def unpacked(value: Any) -> Any:
    if isinstance(value, dict) and set(value) == {"real", "imag"}:
        return ops.complex(value["real"], value["imag"])
    return value


def as_input(name: str, value: Any) -> Any:
    value = unpacked(value)
    if value is None or isinstance(value, keras.KerasTensor):
        return value
    if isinstance(value, keras.Variable):
        return ops.as_tensor(value)
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        return float(value)  # stays a plain number in a saved functional model
    return inputs.as_tensor(name, value)


def packed(given: dict[str, Any]) -> dict[str, Any]:
    """A functional model saves its constants as JSON, which has no complex numbers."""
    if not any(isinstance(x, keras.KerasTensor) for x in given.values()):
        return given
    return {
        name: {"real": ops.real(x), "imag": ops.imag(x)}
        if ops.is_tensor(x) and x.dtype.is_complex
        else x
        for name, x in given.items()
    }
