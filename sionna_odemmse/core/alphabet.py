"""A constellation as the mathematics sees it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..utils.numerics import MAX_PRIOR


def split(z: Tensor) -> Tensor:
    """[...] → [..., 2]."""
    return ops.stack([ops.real(z), ops.imag(z)], -1)


def join(x: Tensor) -> Tensor:
    return ops.complex(x[..., 0], x[..., 1])


def bit_table(bits: int) -> np.ndarray:
    """[2^bits, bits]: each label's bits, the highest first."""
    return np.arange(2**bits)[:, None] >> np.arange(bits)[::-1] & 1


def labels(bits: int, groups: int) -> np.ndarray:
    """[groups, points]: each point's label in each group. The groups take turns at the bits."""
    places = 2 ** np.arange(bits // groups)[::-1]
    return np.stack([bit_table(bits)[:, group::groups] @ places for group in range(groups)])


class Prior(NamedTuple):
    logits: Tensor  # [..., groups, size], normalised
    mean: Tensor  # [..., 2]
    variance: Tensor  # [..., 2]


@dataclass(frozen=True)
class Alphabet:
    """The points, in groups of real dimensions that are independent of each other.

    Square QAM with Sionna's labels has two groups, its axes, and treating each alone takes the
    square root of the work. Any other constellation is one group of both dimensions.

    A variance [..., 2] is twice that of each dimension, so that a circular one is the complex one.
    """

    values: Tensor  # [groups, size, dimensions]

    @property
    def groups(self) -> int:
        return int(self.values.shape[0])

    @property
    def bits(self) -> int:
        return self.groups * (int(self.values.shape[1]).bit_length() - 1)

    def _grouped(self, x: Tensor) -> Tensor:
        return x[..., None, None] if self.groups == 2 else x[..., None, None, :]

    def likelihood(self, r: Tensor, tau: Tensor) -> Tensor:
        """Logits [..., groups, size], for r [..., 2] in noise of the variance τ² [..., 2 or 1]."""
        return -ops.sum((self._grouped(r) - self.values) ** 2 / self._grouped(tau), -1)

    def moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance, each [..., 2]."""
        weights, shape = ops.softmax(logits)[..., None], [*ops.dims(logits)[:-2], 2]
        mean = ops.sum(weights * self.values, -2, keepdims=True)
        variance = 2 * ops.sum(weights * (self.values - mean) ** 2, -2)
        return ops.reshape(mean, shape), ops.reshape(variance, shape)

    def prior(self, llrs: Tensor) -> Prior:
        """From LLRs [..., bits]. The variance is never quite 0, so that it can be divided by."""
        signs = ops.constant(2 * bit_table(self.bits // self.groups) - 1, llrs.dtype)
        llrs = ops.clip(llrs, -MAX_PRIOR, MAX_PRIOR)
        llrs = ops.swap(ops.reshape(llrs, [*ops.dims(llrs)[:-1], signs.shape[1], self.groups]))
        logits = ops.sum(ops.log_sigmoid(signs * llrs[..., None, :]), -1)
        mean, variance = self.moments(logits)
        return Prior(logits, mean, variance + ops.epsilon(llrs))
