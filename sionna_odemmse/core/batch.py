"""Broadcasting of batch dimensions without copying what many vectors share."""

import math
from typing import Any

from ..backend import ops
from ..backend.ops import Tensor

Shape = list[Any]  # Python integers, and scalar tensors for dynamic dimensions


def _is_one(size: Any) -> bool:
    """Whether a dimension is known to be 1 before a graph runs."""
    return isinstance(size, int) and size == 1


def _pad(shape: Shape, rank: int) -> Shape:
    """The shape with leading ones, up to this rank."""
    return [1] * (rank - len(shape)) + shape


def broadcast(first: Shape, second: Shape) -> Shape:
    """NumPy's broadcast of two compatible shapes, as static as it can be."""

    def merge(a: Any, b: Any) -> Any:
        if _is_one(a) or _is_one(b):
            return b if _is_one(a) else a
        if isinstance(a, int) or isinstance(b, int):
            return a if isinstance(a, int) else b
        return ops.where(ops.equal(a, 1), b, a)

    rank = max(len(first), len(second))
    return [merge(a, b) for a, b in zip(_pad(first, rank), _pad(second, rank), strict=True)]


def batch_of(x: Tensor, core_rank: int) -> Shape:
    """The dimensions of x before its last `core_rank`."""
    return ops.dims(x)[: len(x.shape) - core_rank]


class Layout:
    """The arrangement of a batch as C channels with K vectors each.

    The axes on which the channel has size 1 go into K, and all others into C.
    """

    def __init__(self, channel_shape: Shape, vector_shape: Shape) -> None:
        self.shape = broadcast(channel_shape, vector_shape)
        shared = [_is_one(size) for size in _pad(channel_shape, len(self.shape))]
        self.channel_shape = [1 if s else size for s, size in zip(shared, self.shape, strict=True)]
        self._order = sorted(range(len(shared)), key=shared.__getitem__)
        self.channels = math.prod(self.channel_shape)
        self.vectors = math.prod(size for s, size in zip(shared, self.shape, strict=True) if s)

    def fold_channels(self, x: Tensor, core_rank: int) -> Tensor:
        """Fold a tensor of the channels from [..., *core] to [C, *core]."""
        core = ops.dims(x)[len(x.shape) - core_rank :]
        return ops.reshape(_expand(x, self.channel_shape + core), [self.channels, *core])

    def fold(self, x: Tensor) -> Tensor:
        """Fold a tensor of the vectors from [..., size] to [C, K, size]."""
        size = x.shape[-1]
        x = _permute(_expand(x, [*self.shape, size]), self._order)
        return ops.reshape(x, [self.channels, self.vectors, size])

    def unfold(self, x: Tensor) -> Tensor:
        """Restore the caller's batch shape, from [C, K or 1, *core] to [..., *core]."""
        core = ops.dims(x)[2:]
        x = _expand(x, [self.channels, self.vectors, *core])
        x = ops.reshape(x, [self.shape[axis] for axis in self._order] + core)
        return _permute(x, sorted(range(len(self._order)), key=self._order.__getitem__))


def _expand(x: Tensor, shape: Shape) -> Tensor:
    """Broadcast x to a shape, unless it is known to have that shape."""
    static = [size if isinstance(size, int) else -1 for size in shape]
    return x if list(x.shape) == static else ops.broadcast_to(x, shape)


def _permute(x: Tensor, order: list[int]) -> Tensor:
    """Put the leading axes of x in this order."""
    if order == sorted(order):
        return x
    return ops.transpose(x, order + list(range(len(order), len(x.shape))))
