"""Operations that are written alike in either framework."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from . import primitives as p
from .primitives import Tensor


def epsilon(x: Tensor) -> float:
    """The machine epsilon of a real or complex tensor."""
    return float(np.finfo(p.numpy_dtype(x.dtype)).eps)


def is_single(x: Tensor) -> bool:
    """Whether a real or complex tensor has single precision."""
    return epsilon(x) > 1e-10


def off_diagonal(size: int, dtype: p.DType) -> Tensor:
    """The matrix [size, size] with 0 on its diagonal, and 1 elsewhere."""
    return p.constant(1 - np.eye(size), dtype)


def clip(x: Tensor, low: Any, high: Any) -> Tensor:
    return p.minimum(p.maximum(x, low), high)


def keep(mask: Tensor, x: Tensor, other: Any = 0) -> Tensor:
    """The tensor x where `mask` holds, and the number `other` elsewhere.

    The mask covers the leading axes of x.
    """
    if p.is_hoped(mask) and mask.shape == x.shape[: len(mask.shape)]:
        return x
    return p.where(lead(mask, x), x, p.constant(other, x.dtype))


def lead(small: Tensor, x: Tensor) -> Tensor:
    """The tensor `small` with axes appended, to broadcast against the leading axes of x."""
    return p.reshape(small, p.dims(small) + [1] * (len(x.shape) - len(small.shape)))


def count(mask: Tensor) -> Tensor:
    """The number of entries of a mask that hold."""
    return p.sum(p.cast(mask, p.int32))


def require(ok: Tensor, message: Callable[[], str]) -> Tensor:
    """Raise ValueError if `ok` is known to fail; otherwise return it, to mark samples by."""
    value = p.checkable(ok)
    if value is not None and not np.all(value):
        raise ValueError(message())
    return ok


def straight_through(value: Tensor, x: Tensor) -> Tensor:
    """The tensor `value`, with the gradient of a finite x."""
    return p.stop_gradient(value) + (x - p.stop_gradient(x))


def unrounded(rounds_products: Callable[[Tensor], bool]) -> Callable[..., Any]:
    """A decorator for operations on matrices, against TensorFloat-32 and its kind.

    Where `rounds_products(x)` says that single-precision products would round their factors, the
    operation and its gradient run in double precision.
    """

    def decorate(operation: Callable[..., Tensor]) -> Callable[..., Tensor]:
        @functools.wraps(operation)
        def run(*matrices: Tensor, **options: Any) -> Tensor:
            dtype = matrices[0].dtype
            if not is_single(matrices[0]) or not rounds_products(matrices[0]):
                return operation(*matrices, **options)
            wide = p.COMPLEX["double"] if dtype.is_complex else p.float64
            return p.cast(operation(*(p.cast(x, wide) for x in matrices), **options), dtype)

        return run

    return decorate
