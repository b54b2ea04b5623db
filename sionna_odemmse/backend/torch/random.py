"""Sionna's random generator, of which a process has one for each device."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from sionna.phy import config, utils
from torch.utils.module_tracker import ModuleTracker

from .tensors import DType, Tensor, device

_is_seeded = contextvars.ContextVar("is_seeded", default=False)


def _warn_if_recomputed() -> None:
    """Warn of a draw during the way back, which is how a checkpoint repeats a call."""
    if not torch.compiler.is_compiling() and not _is_seeded.get() and ModuleTracker().is_bw:
        warnings.warn(
            "A layer or link of sionna_odemmse draws random numbers during backward(). "
            "torch.utils.checkpoint does not restore Sionna's generator, so the gradient then "
            "belongs to other draws than the loss. Call it outside the checkpoint.",
            stacklevel=2,
        )


def complex_normal(shape: Sequence[Any], variance: float, precision: str) -> Tensor:
    _warn_if_recomputed()
    return utils.complex_normal(shape, variance, precision=precision, device=device())


def uniform(shape: Sequence[Any], dtype: DType) -> Tensor:
    return utils.rand(shape, dtype=dtype, device=device())


@contextlib.contextmanager
def seeded(state: np.ndarray) -> Iterator[None]:
    """A context in which Sionna's generator starts from this state. The user's is kept.

    PyTorch's own generator is seeded too, for a user's detector that draws from it.
    """
    generators = config.torch_rng(device()), torch.default_generator
    before, token = [x.get_state() for x in generators], _is_seeded.set(True)
    try:
        for generator, seed in zip(generators, state, strict=False):
            generator.manual_seed(int(seed))
        yield
    finally:
        _is_seeded.reset(token)
        for generator, old in zip(generators, before, strict=True):
            generator.set_state(old)
