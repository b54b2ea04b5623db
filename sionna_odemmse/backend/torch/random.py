"""Sionna's random generator, of which a process has one for each device.

The draws are those of Sionna's own functions. But these take other arguments in Sionna 2.0, and
pass the generator over while any thread compiles.
"""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from sionna.phy import config, utils
from torch.utils.module_tracker import ModuleTracker

from .tensors import COMPLEX, DType, Tensor, device

_is_seeded = ContextVar("is_seeded", default=False)
_own_generator: ContextVar[torch.Generator | None] = ContextVar("own_generator", default=None)


def _generator() -> torch.Generator:
    """The generator to draw from. It warns during the way back, in which a checkpoint repeats."""
    if (own := _own_generator.get()) is not None:
        return own
    if not _is_seeded.get() and ModuleTracker().is_bw:
        warnings.warn(
            "A layer or link of sionna_odemmse draws random numbers during backward(). "
            "torch.utils.checkpoint does not restore Sionna's generator, so the gradient then "
            "belongs to other draws than the loss. Call it outside the checkpoint.",
            stacklevel=2,
        )
    return config.torch_rng(device())


def complex_normal(shape: Sequence[Any], variance: float, precision: str) -> Tensor:
    how = {"dtype": COMPLEX[precision].to_real(), "device": device(), "generator": _generator()}
    parts = (torch.normal(0.0, math.sqrt(variance / 2), tuple(shape), **how) for _ in range(2))
    return torch.complex(*parts)


def uniform(shape: Sequence[Any], dtype: DType) -> Tensor:
    if _is_seeded.get():  # Sweeps under Sionna 2.0 have their samples from PyTorch's generator.
        return utils.rand(shape, dtype=dtype, device=device())
    return torch.rand(tuple(shape), dtype=dtype, device=device(), generator=_generator())


@contextlib.contextmanager
def drawing_from(seed: int) -> Iterator[None]:
    """A context in which the layers draw from a generator that no other thread shares."""
    token = _own_generator.set(torch.Generator(device()).manual_seed(seed))
    try:
        yield
    finally:
        _own_generator.reset(token)


@contextlib.contextmanager
def seeded(state: np.ndarray) -> Iterator[None]:
    """A context in which Sionna's generator starts from this state. The user's is kept.

    PyTorch's own generators and those of the other devices are seeded too, for a user's detector.
    """
    others = [config.torch_rng(x) for x in config.available_devices if x != device()]
    generators = config.torch_rng(device()), torch.default_generator
    generators += (*torch.cuda.default_generators, *others)
    seeds = [*map(int, state[:2]), *(int(state[2]) ^ k for k in range(len(generators) - 2))]
    before, token = [x.get_state() for x in generators], _is_seeded.set(True)
    try:
        for generator, seed in zip(generators, seeds, strict=True):
            generator.manual_seed(seed)
        yield
    finally:
        _is_seeded.reset(token)
        for generator, old in zip(generators, before, strict=True):
            generator.set_state(old)
