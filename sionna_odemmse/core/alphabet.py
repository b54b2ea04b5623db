"""A constellation as the mathematics sees it."""

from typing import NamedTuple

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor


class Axes(NamedTuple):
    """PAM, or square QAM as two PAMs: with Sionna's labels, the axes take turns at the bits.

    Each axis can then be treated alone, for the square root of the work.
    """

    levels: tuple[float, ...]  # in the order of their labels
    number: int  # of axes

    @classmethod
    def of(cls, points: np.ndarray, count: int) -> "Axes":
        levels = np.empty(round(len(points) ** (1 / count)))
        levels[_labels(len(points).bit_length() - 1, count)[0]] = points.real
        return cls(tuple(levels.tolist()), count)

    @property
    def bits(self) -> int:
        return self.number * (len(self.levels).bit_length() - 1)

    @property
    def labels(self) -> np.ndarray:
        """[axes, points]: the level that each point has on each axis."""
        return _labels(self.bits, self.number)

    def split(self, z: Tensor) -> Tensor:
        """[...] → [..., axes]."""
        return ops.stack([ops.real(z), ops.imag(z)][: self.number], -1)

    def join(self, x: Tensor) -> Tensor:
        return ops.complex(x[..., 0], x[..., 1]) if self.number == 2 else ops.to_complex(x[..., 0])

    def logits(self, z: Tensor, variance: Tensor) -> Tensor:
        """[..., axes, levels], for z seen in complex noise. The common term −z² is left out."""
        levels = ops.constant(self.levels, variance.dtype)
        return (2 * self.split(z)[..., None] - levels) * (levels / variance[..., None, None])


def bit_table(bits: int) -> np.ndarray:
    """[2^bits, bits]: each label's bits, the highest first."""
    return np.arange(2**bits)[:, None] >> np.arange(bits)[::-1] & 1


def _labels(bits: int, count: int) -> np.ndarray:
    places = 2 ** np.arange(bits // count)[::-1]
    return np.stack([bit_table(bits)[:, axis::count] @ places for axis in range(count)])


class Alphabet(NamedTuple):
    points: Tensor
    axes: Axes | None

    def posterior(self, r: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of an equiprobable symbol that was seen as r, in noise τ²."""
        if self.axes is None:
            logits = -ops.abs2(r[..., None] - self.points) / tau[..., None]
            return _moments(ops.softmax(logits), self.points)
        levels = ops.constant(self.axes.levels, tau.dtype)
        mean, variance = _moments(ops.softmax(self.axes.logits(r, tau)), levels)
        return self.axes.join(mean), ops.sum(variance, -1)


def _moments(weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    mean = ops.sum(ops.times(values, weights) if values.dtype.is_complex else values * weights, -1)
    return mean, ops.sum(weights * ops.abs2(values - mean[..., None]), -1)
