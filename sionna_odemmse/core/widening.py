"""Computing in double precision, on inputs that have only single.

The results then still go back to single precision, and the inputs still have their rounding. So the
tolerances and the least power that counts stay those of the inputs.
"""

from collections.abc import Callable
from contextvars import ContextVar

from ..backend import ops
from ..backend.ops import Tensor

_input_epsilon: ContextVar[float | None] = ContextVar("input_epsilon", default=None)


def input_epsilon(like: Tensor) -> float:
    """The machine epsilon of the inputs from which a tensor was computed."""
    return _input_epsilon.get() or ops.epsilon(like)


def _cast(x: Tensor, precision: str) -> Tensor:
    cdtype = ops.COMPLEX[precision]
    return ops.cast(x, cdtype if x.dtype.is_complex else ops.real_dtype(cdtype))


def in_double(function: Callable[..., list[Tensor]], *inputs: Tensor) -> list[Tensor]:
    """The results of a function of single-precision inputs, found in double precision."""
    token = _input_epsilon.set(ops.epsilon(inputs[0]))
    try:
        return [_cast(x, "single") for x in function(*(_cast(x, "double") for x in inputs))]
    finally:
        _input_epsilon.reset(token)
