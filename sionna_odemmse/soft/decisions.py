"""LLRs, symbol logits and symbols, from the logits [..., groups, size] of an `Alphabet`."""

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import bit_table, labels


def _bits(logits: Tensor) -> int:
    """The number of bits in one group of an alphabet, from its logits."""
    return int(logits.shape[-1]).bit_length() - 1


def llrs(logits: Tensor, method: str) -> Tensor:
    """The LLRs [..., bits] of a symbol's bits, by the method "app" or "maxlog"."""
    *batch, groups, size = ops.dims(logits)
    halves = np.argsort(bit_table(_bits(logits)).T, kind="stable").reshape(-1, 2, size // 2)
    reduce = ops.logsumexp if method == "app" and size > 2 else ops.max
    sets = reduce(ops.gather(ops.reshape(logits, [-1, groups, size]), halves, -1), -1)
    return ops.reshape(ops.swap(sets[..., 1] - sets[..., 0]), [*batch, groups * _bits(logits)])


def symbol_logits(logits: Tensor) -> Tensor:
    """The normalised logits [..., points] of the constellation's points."""
    groups, logits = logits.shape[-2], ops.log_softmax(logits)
    table = labels(groups * _bits(logits), groups)
    parts = [ops.gather(logits[..., group, :], table[group], -1) for group in range(groups)]
    return sum(parts[1:], parts[0])


def symbols(logits: Tensor) -> Tensor:
    """The index [...] of the likeliest point."""
    groups, size = logits.shape[-2:]
    places = size ** np.arange(groups)
    key = ops.sum(ops.argmax(logits) * ops.constant(places, ops.int32), -1)
    order = np.argsort(places @ labels(groups * _bits(logits), groups))
    return ops.gather(ops.constant(order, ops.int32), key)
