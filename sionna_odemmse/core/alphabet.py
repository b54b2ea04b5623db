"""A constellation's points, with the likelihoods, moments and priors on them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..utils.numerics import MAX_PRIOR


def split(z: Tensor) -> Tensor:
    """The real and imaginary parts [..., 2] of a complex tensor [...]."""
    return ops.stack([ops.real(z), ops.imag(z)], -1)


def join(x: Tensor) -> Tensor:
    """The complex tensor [...] with the real and imaginary parts [..., 2]."""
    return ops.complex(x[..., 0], x[..., 1])


def bit_table(bits: int) -> np.ndarray:
    """The bits [2^bits, bits] of each label, the highest first."""
    return np.arange(2**bits)[:, None] >> np.arange(bits)[::-1] & 1


def labels(bits: int, groups: int) -> np.ndarray:
    """Each point's label in each group, [groups, points]. The groups take turns at the bits."""
    places = 2 ** np.arange(bits // groups)[::-1]
    return np.stack([bit_table(bits)[:, group::groups] @ places for group in range(groups)])


class Prior(NamedTuple):
    logits: Tensor  # [..., groups, size], normalised
    mean: Tensor  # [..., 2]
    variance: Tensor  # [..., 2]


class Posterior(NamedTuple):
    mean: Tensor  # [..., 2]
    variance: Tensor  # [..., 2]
    total: Tensor  # [..., groups]: the log-sum-exp of its logits
    likelihood: Tensor  # [size, ..., groups]: its logits less the prior's


def points_first(logits: Tensor) -> Tensor:
    """Logits [..., groups, size] as [size, ..., groups].

    A few points on the last axis would keep an iteration's sums and broadcasts from vectorising.
    """
    rank = len(logits.shape)
    return ops.rearranged(logits, [rank - 1, *range(rank - 1)])


def points_last(logits: Tensor) -> Tensor:
    """The inverse of `points_first`."""
    return ops.rearranged(logits, [*range(1, len(logits.shape)), 0])


@dataclass(frozen=True)
class Alphabet:
    """A constellation's points, in groups of real dimensions that are mutually independent.

    Square QAM with Sionna's labels has two groups, its axes, and treating each alone takes the
    square root of the work. Any other constellation is one group of both dimensions.

    A variance [..., 2] is twice that of each dimension, so that a circular one is the complex one.
    """

    values: Tensor  # [groups, size, dimensions], or with a first axis n as in `padding`
    copies: tuple[int, ...] = ()  # then: how many labels of a group share a value, for each stream

    @property
    def streams(self) -> list[int]:
        """The shape [n] of the streams that have values of their own, or else []."""
        return list(self.values.shape[:-3])

    @property
    def size(self) -> int:
        return int(self.values.shape[-2])

    @property
    def groups(self) -> int:
        return int(self.values.shape[-3])

    @property
    def bits(self) -> int:
        """The number of bits in a symbol."""
        return self.groups * (self.size.bit_length() - 1)

    def points(self) -> Tensor:
        """The complex points [points], or [n, points], in the order of their labels."""
        if self.groups == 1:
            return join(self.values[0])
        levels = self.values[..., 0, :, 0]
        return ops.complex(*(ops.gather(levels, x, -1) for x in labels(self.bits, 2)))

    def _grouped(self, x: Tensor) -> Tensor:
        """Reshape x [..., 2 or 1] so that it broadcasts against `values`."""
        return x[..., None, None] if self.groups == 2 else x[..., None, None, :]

    def likelihood(self, r: Tensor, tau: Tensor) -> Tensor:
        """The logits [..., groups, size] of r [..., 2] in noise of variance τ² [..., 2 or 1]."""
        terms = (self._grouped(r) - self.values) ** 2 / self._grouped(-tau)
        return terms[..., 0] if self.groups == 2 else ops.sum(terms, -1)

    def _by_point(self, rank: int) -> Tensor:
        """The values [size, 1, ..., n or 1, 2 or 1], of this rank. QAM's two axes are alike."""
        core = [*self.streams, self.values.shape[-1]]
        values = ops.transpose(self.values[:, 0], [1, 0, 2]) if self.streams else self.values[0]
        return ops.reshape(values, [self.size, *[1] * (rank - 1 - len(core)), *core])

    def denoise(self, r: Tensor, tau: Tensor, prior: Tensor | None) -> Posterior:
        """The posterior of the symbols, given r [..., 2] in noise of variance τ² [..., 2 or 1].

        The `prior` logits come from `points_first`.
        """
        terms = ops.square(r - self._by_point(len(r.shape) + 1)) * -ops.reciprocal(tau)
        logits = terms if self.groups == 2 else ops.sum(terms, -1, keepdims=True)
        return Posterior(*self._moments(logits if prior is None else logits + prior), logits)

    def _moments(self, logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, the variance and the log-sum-exp for logits [size, ..., groups]."""
        top, values = ops.max(ops.stop_gradient(logits), 0), self._by_point(len(logits.shape))
        weights = ops.exp(logits - top)
        total = ops.sum(weights, 0)
        mean = ops.sum(weights * values, 0) / total
        variance = 2 * ops.sum(weights * ops.square(values - mean), 0) / total
        return mean, variance, top + ops.log(total)

    def moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance, each [..., 2], of the symbols with these logits."""
        return self._moments(points_first(logits))[:2]

    def prior(self, llrs: Tensor) -> Prior:
        """The prior that LLRs [..., bits] describe.

        Its variance is never quite 0, so that it can be divided by.
        """
        signs = ops.constant(2 * bit_table(self.bits // self.groups) - 1, llrs.dtype)
        llrs = ops.clip(llrs, -MAX_PRIOR, MAX_PRIOR)
        llrs = ops.swap(ops.reshape(llrs, [*ops.dims(llrs)[:-1], signs.shape[1], self.groups]))
        logits = ops.sum(ops.log_sigmoid(signs * llrs[..., None, :]), -1)
        mean, variance = self.moments(logits)
        return Prior(logits, mean, variance + ops.epsilon(llrs))
