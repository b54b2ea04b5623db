"""Runs the portable path on one block of a batch after another, which bounds its working memory."""

import math
from typing import Any

from ...backend import ops
from ...backend.ops import Tensor
from ...core.batch import Layout, batch_of, broadcast
from .dispatch import Inputs, Portable

_OF_CHANNEL = ("h", "noise")  # and the other inputs belong to a vector


def _block_size(total: Any, blocks: Any) -> Any:
    return (total + blocks - 1) // blocks


def _indices(block: Tensor, size: Any, total: Any) -> Tensor:
    """The numbers of a block's samples. The last block repeats the last sample."""
    return ops.minimum(block * size + ops.arange(size), total - 1)


def in_blocks(portable: Portable, given: Inputs, limit: int) -> list[Tensor]:
    """The result of `portable(given)`, about `limit` vectors at a time. Channels stay shared."""
    ranks = {"y": 1, "h": 2, "noise": 2 if given["noise"].dtype.is_complex else 0, "prior": 2}
    batch = {name: batch_of(x, ranks[name]) for name, x in given.items()}
    layout = Layout(
        broadcast(batch["h"], batch["noise"]), broadcast(batch["y"], batch.get("prior", []))
    )
    channels, vectors = layout.channels, layout.vectors
    if isinstance(total := channels * vectors, int) and total <= limit:
        return portable(given)

    # The blocks form a grid over the channels and their vectors.
    columns = vectors // limit + 1
    width = _block_size(vectors, columns)
    rows = channels * width // limit + 1
    height = _block_size(channels, rows)

    # Each input as a list of its samples, and the sample that stands at each place of the layout.
    samples, places = {}, {}
    for name, x in given.items():
        count = math.prod(batch[name])
        if isinstance(count, int) and count == 1:
            samples[name] = ops.reshape(x, x.shape[len(batch[name]) :])
            continue
        samples[name] = ops.reshape(x, [count, *x.shape[len(batch[name]) :]])
        numbers = ops.reshape(ops.arange(count), [*batch[name], 1])
        shared = name in _OF_CHANNEL
        places[name] = layout.fold_channels(numbers, 1) if shared else layout.fold(numbers)[..., 0]

    def block(k: Tensor) -> list[Tensor]:
        down = _indices(k // columns, height, channels)
        across = _indices(k % columns, width, vectors)
        inputs = dict(samples)
        for name, numbers in places.items():
            chosen = ops.gather(numbers, down)
            if name not in _OF_CHANNEL:
                chosen = ops.gather(chosen, across, 1)
            inputs[name] = ops.gather(samples[name], chosen)
        return portable(inputs)

    def joined(x: Tensor) -> Tensor:
        core = list(x.shape[3:])
        x = ops.reshape(x, [rows, columns, height, width, math.prod(core)])
        x = ops.reshape(ops.transpose(x, [0, 2, 1, 3, 4]), [rows * height, columns * width, *core])
        return layout.unfold(x[:channels, :vectors])

    dtypes = [ops.real_dtype(given["y"].dtype)] * 2
    return [joined(x) for x in ops.stacked(block, rows * columns, dtypes)]
