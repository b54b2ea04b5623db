"""Sionna's random generator, of which a process has one."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sionna.phy import config, utils

from .tensors import DType, Tensor


def complex_normal(shape: Sequence[Any], variance: float, precision: str) -> Tensor:
    """Circular complex normal samples of this variance, from Sionna's generator."""
    return utils.complex_normal(shape, variance, precision)


def uniform(shape: Sequence[Any], dtype: DType) -> Tensor:
    """Uniform samples between 0 and 1, from Sionna's generator."""
    return config.tf_rng.uniform(shape, dtype=dtype)


@contextlib.contextmanager
def seeded(state: np.ndarray) -> Iterator[None]:
    """A context in which Sionna's generator starts from this state of three int64.

    The user's state is kept.
    """
    variable = config.tf_rng.state
    before = variable.numpy()
    try:
        variable.assign(state, read_value=False)
        yield
    finally:
        variable.assign(before, read_value=False)
