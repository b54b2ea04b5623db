"""Takes a layer's inputs through Keras unchanged, and converts them for the mathematics."""

from typing import Any

import keras
import numpy as np

from ...backend import ops
from ...backend.ops import Tensor
from ...core.noise import variances
from . import usage_errors
from .shapes import is_column, shape_of

NAMES, _POSITIONAL = ("y", "h", "s", "no", "prior"), ("s", "prior")


def as_tensor(name: str, value: Any) -> Any:
    """A numeric input as a tensor, with all the digits that it has. None stays None."""
    if isinstance(value, dict) and set(value) == {"real", "imag"}:  # see `_for_json`
        return ops.complex(value["real"], value["imag"])
    if value is None or isinstance(value, keras.KerasTensor):
        return value
    if ops.is_tensor(value) or isinstance(value, keras.Variable):
        tensor = ops.as_tensor(value)
        if ops.numpy_dtype(tensor.dtype).kind in "bO":
            raise TypeError(f"`{name}` must be numeric, but got a tensor of {tensor.dtype!r}.")
        shape_of(name, tensor)  # Keras would fail obscurely on an unknown rank
        return tensor
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "iufc":
        raise TypeError(f"`{name}` must be a numeric tensor or array, but got {value!r:.80}.")
    return ops.as_tensor(array)


def _for_json(x: Any) -> Any:
    """An input as a functional model can save it, whose JSON has no complex numbers."""
    is_complex = ops.is_tensor(x) and x.dtype.is_complex
    return {"real": ops.real(x), "imag": ops.imag(x)} if is_complex else x


def for_keras(
    layer: str, y: Any, more: tuple[Any, ...], named: dict[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    """The positional and the named arguments of a call, in a form that Keras does not round."""
    if more and "h" in named:
        raise TypeError(f"{layer} got `h` both by position and by name.")
    h, more = more[0] if more else named.get("h"), more[1:]
    usage_errors.check_call(y, h)
    usage_errors.check_not_a_grid(layer, y, h, len(more))
    if len(more) > len(_POSITIONAL) or set(_POSITIONAL[: len(more)]) & set(named):
        raise TypeError(
            f"{layer} takes y, h, {', '.join(_POSITIONAL)} by position, each once, but got "
            f"{2 + len(more)} such arguments. Pass a variance as `no=`."
        )
    named = named | {"y": y, "h": h, **dict(zip(_POSITIONAL, more, strict=False))}
    given = {name: x for name in NAMES if (x := named.pop(name, None)) is not None}
    symbolic = any(isinstance(x, keras.KerasTensor) for x in given.values())
    for name, x in given.items():
        is_number = isinstance(x, int | float | np.integer | np.floating) and type(x) is not bool
        if is_number and name in NAMES[2:]:
            given[name] = float(x)  # which stays a plain number in a saved model
        else:
            given[name] = _for_json(as_tensor(name, x)) if symbolic else as_tensor(name, x)
    return [given.pop("y"), given.pop("h")], named | given  # Keras takes only tensors by position


def unwrapped(error: Exception) -> BaseException:
    """The error of a layer itself, which Keras has raised anew inside a list of the arguments."""
    cause = error.__context__
    return cause if cause and type(cause) is type(error) and str(cause) in str(error) else error


def convert(
    cdtype: ops.DType, y: Tensor, h: Tensor, s: Tensor, no: Tensor, prior: Tensor
) -> dict[str, Tensor]:
    """The inputs y, h, noise and prior in the precision of `cdtype`, from checked tensors.

    The noise is a complex covariance, or else a real variance.
    """
    m, n = h.shape[-2] or y.shape[-1], h.shape[-1]

    def shaped(x: Tensor, core: list[int]) -> Tensor:
        x = ops.cast(x if x.dtype.is_complex else ops.cast(x, ops.real_dtype(cdtype)), cdtype)
        return ops.with_shape(x, [*x.shape[: -len(core)], *core])

    if s is not None and len(s.shape) > 0:
        noise = shaped(s, [m, m])
    else:
        name, variance = ("no", no) if s is None else ("s", s)
        if is_column(tuple(variance.shape), (1,) * max(len(y.shape) - 1, len(h.shape) - 2)):
            variance = variance[..., 0]
        if ops.is_integer(variance):
            variance = ops.cast(variance, ops.float64)
        noise = ops.cast(variances(variance, f"`{name}`"), ops.real_dtype(cdtype))
    if prior is not None and prior.dtype.is_complex:
        raise TypeError(
            "`prior` must hold real LLRs or logits, but is complex. The order is y, h, s, prior."
        )
    found = {"y": shaped(y, [m]), "h": shaped(h, [m, n]), "noise": noise}
    return found if prior is None else found | {"prior": ops.cast(prior, ops.real_dtype(cdtype))}
