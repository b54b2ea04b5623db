"""Sionna's random generator, of which a process has one for each device."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from sionna.phy import config, utils

from .tensors import DType, Tensor, device


def complex_normal(shape: Sequence[Any], variance: float, precision: str) -> Tensor:
    return utils.complex_normal(shape, variance, precision=precision, device=device())


def uniform(shape: Sequence[Any], dtype: DType) -> Tensor:
    return utils.rand(shape, dtype=dtype, device=device())


@contextlib.contextmanager
def seeded(state: np.ndarray) -> Iterator[None]:
    """PyTorch's own generator is seeded too, for a user's detector that draws from it."""
    generators = config.torch_rng(device()), torch.default_generator
    before = [x.get_state() for x in generators]
    try:
        for generator, seed in zip(generators, state, strict=False):
            generator.manual_seed(int(seed))
        yield
    finally:
        for generator, old in zip(generators, before, strict=True):
            generator.set_state(old)
