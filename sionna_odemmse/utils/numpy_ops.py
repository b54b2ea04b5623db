"""NumPy under the names of `backend.ops`, for the mathematics that layers and theory share."""

from collections.abc import Callable
from typing import Any

import numpy as np

Tensor = np.ndarray

abs, sqrt, log, exp, sin, cos, atan2 = np.abs, np.sqrt, np.log, np.exp, np.sin, np.cos, np.arctan2
real, imag, conj, round, ceil, where = np.real, np.imag, np.conj, np.round, np.ceil, np.where
sum, any, maximum, times, matmul = np.sum, np.any, np.maximum, np.multiply, np.matmul
stack, concat, reshape, transpose = np.stack, np.concatenate, np.reshape, np.transpose
zeros_like, ones_like, constant, cast = np.zeros_like, np.ones_like, np.asarray, np.asarray
stop_gradient = np.asarray


def dims(x: Tensor) -> list[int]:
    return list(x.shape)


def eye(size: int, dtype: Any) -> Tensor:
    return np.eye(size, dtype=dtype)


def complex(real: Tensor, imag: Tensor) -> Tensor:
    return real + 1j * imag


def abs2(z: Tensor) -> Tensor:
    return z.real**2 + z.imag**2


def adjoint(x: Tensor) -> Tensor:
    return x.conj().swapaxes(-1, -2)


def gather(x: Tensor, indices: Any, axis: int = 0) -> Tensor:
    return np.take(x, indices, axis)


def loop(step: Callable, state: Any, limit: int, go_on: Callable) -> tuple[int, Any]:
    k = 0
    while k < limit and go_on(k, state):
        k, state = k + 1, step(k, state)
    return k, state


def scan(step: Callable, state: Any, count: int) -> tuple[Any, Tensor]:
    rows = []
    for k in range(count):
        state, row = step(k, state)
        rows.append(row)
    return state, np.stack(rows)
