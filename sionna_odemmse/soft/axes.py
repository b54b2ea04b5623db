"""Demapping of PAM and square QAM from each axis's logits [..., axes, levels]."""

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import Axes, bit_table


def llrs(axes: Axes, logits: Tensor, method: str) -> Tensor:
    """[..., bits], by "app" or "maxlog"."""
    table = bit_table(axes.bits // axes.number)
    halves = np.argsort(table.T, kind="stable").reshape(table.shape[1], 2, -1)
    reduce = ops.logsumexp if method == "app" and len(table) > 2 else ops.max
    sets = reduce(ops.gather(logits, halves, -1), -1)
    return ops.reshape(ops.swap(sets[..., 1] - sets[..., 0]), [*ops.dims(logits)[:-2], axes.bits])


def symbol_logits(axes: Axes, logits: Tensor) -> Tensor:
    """[..., points], normalised."""
    logits = ops.log_softmax(logits)
    parts = [ops.gather(logits[..., k, :], labels, -1) for k, labels in enumerate(axes.labels)]
    return sum(parts[1:], parts[0])


def symbols(axes: Axes, logits: Tensor) -> Tensor:
    """[...]: the index of the likeliest point."""
    places = len(axes.levels) ** np.arange(axes.number)
    key = ops.sum(ops.argmax(logits) * ops.constant(places, ops.int32), -1)
    return ops.gather(ops.constant(np.argsort(places @ axes.labels), ops.int32), key)
