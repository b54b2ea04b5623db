"""The mapper of an uncoded link whose streams each have a QAM of their own."""

import numpy as np
from sionna.phy.mapping import qam

from ..backend import ops
from ..backend.ops import Tensor
from ..core.padding import Padding


class StreamMapper:
    """A mapper from the bits [batch, 1, all bits] of a vector, one stream after the other.

    Like Sionna's, it returns the symbols [batch, 1, n] and their indices.
    """

    def __init__(self, bits: tuple[int, ...], precision: str) -> None:
        streams, places = np.nonzero(Padding(bits).own)
        self._weights = (
            np.eye(len(bits))[streams] * 2.0 ** (np.array(bits)[streams] - 1 - places)[:, None]
        )
        self._points = np.concatenate([qam(x, precision=precision) for x in bits])
        self._starts = np.cumsum([0, *(2**x for x in bits[:-1])])
        self._dtype = ops.COMPLEX[precision]

    def __call__(self, bits: Tensor) -> tuple[Tensor, Tensor]:
        terms = ops.cast(bits, ops.int32)[..., None] * ops.constant(self._weights, ops.int32)
        indices, points = ops.sum(terms, -2), ops.constant(self._points, self._dtype)
        return ops.gather(points, indices + ops.constant(self._starts, ops.int32)), indices
