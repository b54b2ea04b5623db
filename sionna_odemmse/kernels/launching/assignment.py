"""The assignment of a batch's samples to lanes. A group is as many channels as there are lanes."""

import functools
import math
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]

# The vectors of a shared channel are spread over all lanes, each of which repeats the work on the
# channel. To give the threads this many groups, they are spread further, while a lane keeps enough.
_MIN_GROUPS, _MIN_VECTORS = 8, 8


class Assignment(NamedTuple):
    """The number of the sample that each lane reads from each array, and of the one it writes."""

    h_of: np.ndarray  # [groups, lanes]
    noise_of: np.ndarray
    prior_of: np.ndarray
    channel_of: np.ndarray  # for an array that has a sample for every channel
    y_of: np.ndarray  # [groups, vectors, lanes]
    out_of: np.ndarray


@functools.lru_cache(maxsize=8)
def assign_lanes(
    batch: Shape, channels: Shape, y: Shape, h: Shape, noise: Shape, prior: Shape, lanes: int
) -> Assignment:
    """Assign the samples of arrays with these batch shapes to lanes.

    Spare lanes repeat a sample, and write the same result again.
    """
    channels = (1,) * (len(batch) - len(channels)) + channels
    order = sorted(range(len(batch)), key=lambda axis: channels[axis] == 1)
    count = math.prod(channels)
    shared = math.prod(batch) // count
    for_threads = min(_MIN_GROUPS * lanes // count, shared // _MIN_VECTORS)
    copies = min(shared, max(for_threads, lanes // count, 1))
    vectors, groups = -(-shared // copies), -(-count * copies // lanes)
    channel, copy = np.divmod(np.minimum(np.arange(groups * lanes), count * copies - 1), copies)
    vector = copy.reshape(groups, 1, lanes) * vectors + np.arange(vectors)[:, None]
    sample = channel.reshape(groups, 1, lanes) * shared + np.minimum(vector, shared - 1)

    def numbers(shape: Shape, samples: np.ndarray) -> np.ndarray:
        """The numbers of the batch's `samples` within an array of this batch shape."""
        own = np.arange(math.prod(shape), dtype=np.int64).reshape(shape)
        return np.ascontiguousarray(np.broadcast_to(own, batch).transpose(order).ravel()[samples])

    first, y_of = sample[:, 0], numbers(y, sample)
    return Assignment(
        h_of=numbers(h, first),
        noise_of=numbers(noise, first),
        prior_of=numbers(prior, first),
        channel_of=channel.astype(np.int64),
        y_of=y_of,
        out_of=y_of if y == batch else numbers(batch, sample),
    )
