"""A QAM for each stream, as labels of one length.

A stream's own bits come first, and the rest of its label is padding, which does not move its point.
So each of its points has several labels, all equally likely. A detector then needs nothing but the
stream's own levels, and finds LLRs of 0 for the padding.
"""

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..utils import checks

NO_CHANCE = -1e30  # a logit. With −∞, a product with a chance of 0 would be NaN.


def by_stream(x: Tensor, indices: np.ndarray) -> Tensor:
    """Each stream's own entries of x [..., n, size], by `indices` [n, count]."""
    *batch, n, size = ops.dims(x)
    flat = ops.reshape(x, [*batch, n * size])
    return ops.gather(flat, indices + size * np.arange(n)[:, None], -1)


class Padding:
    """The conversions between the streams' own symbols and their padded labels."""

    def __init__(self, bits: tuple[int, ...]) -> None:
        self._copies = 2 ** (max(bits) - np.array(bits))[:, None]  # the labels of one point
        self._labels = np.arange(2 ** max(bits))
        self.own = np.arange(max(bits)) < np.array(bits)[:, None]  # [n, bits of a label]

    def cleared(self, llrs: Tensor) -> Tensor:
        """The LLRs [..., n, bits] with 0 for the padding, whatever it was."""
        return ops.where(ops.constant(self.own, ops.boolean), llrs, ops.zeros_like(llrs))

    def label_logits(self, logits: Tensor) -> Tensor:
        """The logits [..., n, labels] of the labels, from those of each stream's own points."""
        return by_stream(logits, self._labels // self._copies)

    def point_logits(self, logits: Tensor) -> Tensor:
        """The inverse of `label_logits`, which keeps logits normalised."""
        labels = self._labels * self._copies
        offset = np.where(labels < len(self._labels), np.log(self._copies), NO_CHANCE)
        return by_stream(logits, labels % len(self._labels)) + ops.constant(offset, logits.dtype)

    def points(self, labels: Tensor) -> Tensor:
        """The indices [..., n] in each stream's own constellation."""
        return labels // ops.constant(self._copies[:, 0], labels.dtype)

    def labels(self, points: Tensor) -> Tensor:
        """The labels [..., n] of the streams' own points, with a padding of zeros."""
        return points * ops.constant(self._copies[:, 0], points.dtype)


def padding_for(bits: tuple[int, ...] | None) -> Padding | None:
    """The padding of streams with these numbers of bits, or None if they need none."""
    return Padding(found) if (found := checks.unequal(bits)) else None
