"""Works through a large batch in pieces that fit the processor's cache.

XLA gives every intermediate value of a call a place in one block of memory. For a whole batch that
block outgrows the cache, and every step of an iteration would fetch its matrices again.
"""

import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf
from tensorflow.compiler.tf2xla.python import xla

from ..core import ops
from ..core.batch import batch_of, broadcast
from ..core.noise import Noise
from ..core.ops import Tensor

_PIECE_BYTES = 2**20  # of H
# With few streams, the operations on so small a piece would be too short to share between cores.
_MAX_FEW, _FEW_STREAMS_BYTES = 8, 2**22  # of all inputs
_MIN_PIECES = 3

# (y, h, noise) → x_hat, no_eff and whether the sample is valid
Detect = Callable[[Tensor, Tensor, Noise], tuple[Tensor, Tensor, Tensor]]


def run(detect: Detect, y: Tensor, h: Tensor, noise: Noise) -> tuple[Tensor, Tensor, Tensor]:
    """`detect(y, h, noise)`, under XLA and for static shapes piece by piece along the first axis.

    `detect` must be deterministic and read no variable: a gradient runs it again, on all the batch.
    """
    s = noise.covariance
    operands = [(y, 1), (h, 2), (noise.variance, 0)] + ([] if s is None else [(s, 2)])
    if not ops.under_xla() or not all(x.shape.is_fully_defined() for x, _ in operands):
        return detect(y, h, noise)
    batch = broadcast(broadcast(batch_of(y, 1), batch_of(h, 2)), batch_of(noise.variance, 0))
    cut = {
        x.ref()
        for x, core_rank in operands
        if len(x.shape) - core_rank == len(batch) > 0 and x.shape[0] != 1
    }
    # A shared channel, or covariances that the pieces share, would be worked on in every piece.
    repeats = s is not None and noise.factor is None and s.ref() not in cut
    if h.ref() not in cut or repeats or 0 in batch:
        return detect(y, h, noise)
    if h.shape[-1] <= _MAX_FEW:
        count = sum(_bytes(x.deref()) for x in cut) // _FEW_STREAMS_BYTES
    else:
        count = _bytes(h) // _PIECE_BYTES
    if min(count, batch[0]) < _MIN_PIECES:
        return detect(y, h, noise)

    total, size = batch[0], math.ceil(batch[0] / count)
    fixed = ops.map_structure(
        lambda x: None if x is None else ops.stop_gradient(x), given := (y, h, noise)
    )

    def fill_in(k: Tensor, results: list[Tensor]) -> list[Tensor]:
        start = ops.minimum(k * size, total - size)  # the last piece reaches back, to be as large

        def rows(original: Tensor, x: Tensor) -> Tensor:
            if x is None or original.ref() not in cut:
                return x
            return tf.slice(x, _corner(x, start), [size, *x.shape[1:]])

        found = detect(*ops.map_structure(rows, given, fixed))
        return [
            xla.dynamic_update_slice(whole, ops.stop_gradient(part), _corner(whole, start))
            for whole, part in zip(results, found, strict=True)
        ]

    empty = [ops.zeros([*batch, h.shape[-1]], dtype) for dtype in (h.dtype, h.dtype.real_dtype)]
    _, results = ops.loop(fill_in, [*empty, ops.zeros(batch, ops.boolean)], math.ceil(total / size))
    x_hat, no_eff, valid = map(ops.stop_gradient, results)
    x_hat, no_eff = _with_gradient_of(detect, given, x_hat, no_eff)
    return x_hat, no_eff, valid


def _bytes(x: Tensor) -> int:
    return int(math.prod(x.shape) * x.dtype.size)


def _corner(x: Tensor, start: Tensor) -> Tensor:
    return ops.stack([start] + [0] * (len(x.shape) - 1))


def _with_gradient_of(detect: Detect, given: Any, *values: Tensor) -> list[Tensor]:
    sources = [x for x in tf.nest.flatten(given) if x is not None]

    @tf.custom_gradient
    def attach(*arguments: Tensor) -> tuple[list[Tensor], Callable[..., list[Any]]]:
        def pull_back(*ups: Tensor) -> list[Any]:
            # Copies, since one source may be computed from another, as the variance is from `s`.
            copies = ops.map_structure(lambda x: None if x is None else tf.identity(x), given)
            watched = [x for x in tf.nest.flatten(copies) if x is not None]
            with tf.GradientTape() as tape:
                tape.watch(watched)
                again = list(detect(*copies)[: len(values)])
            return [None] * len(values) + tape.gradient(again, watched, list(ups))

        return [tf.identity(x) for x in arguments[: len(values)]], pull_back

    return list(attach(*values, *sources))
