"""Some of a batch's channels with all their vectors, as a batch of its own in double precision."""

import math

import numpy as np

from .assignment import Shape


class Subset:
    """The `marked` channels [C] of a call, whose arrays have these batch `shapes`.

    The shapes include those of all "channels" and of the whole "batch".
    """

    def __init__(self, marked: np.ndarray, shapes: dict[str, Shape]) -> None:
        batch = (1, *shapes["batch"])
        channels = (1,) * (len(batch) - len(shapes["channels"])) + shapes["channels"]
        own = [0, *(axis for axis, size in enumerate(channels) if size > 1)]
        chosen = np.nonzero(marked.reshape([channels[axis] for axis in own]))

        def numbers(shape: Shape) -> np.ndarray:
            """The chosen samples of an array, with an axis of size 1 wherever they are shared."""
            whole = np.arange(math.prod(shape)).reshape(shape)
            whole = np.broadcast_to(whole, np.broadcast_shapes(shape, channels))
            return np.moveaxis(whole, own, range(len(own)))[chosen]

        self._shapes, self._numbers = shapes, numbers

    def _samples(self, name: str, x: np.ndarray) -> np.ndarray:
        return x.reshape(-1, *x.shape[len(self._shapes[name]) :])

    def _is_shared(self, name: str) -> bool:
        """Whether an array has only one sample, or like a weight none."""
        return math.prod(self._shapes.get(name, ())) == 1 and name not in ("y", "h", "batch")

    def take(self, name: str, x: np.ndarray) -> np.ndarray:
        """The subset's part of an array."""
        if self._is_shared(name):
            x = x.reshape(x.shape[len(self._shapes.get(name, ())) :])
        else:
            x = self._samples(name, x)[self._numbers(self._shapes[name])]
        return x.astype(np.promote_types(x.dtype, np.float64))

    def put(self, whole: np.ndarray, part: np.ndarray) -> None:
        """Write the subset's results into those of the batch."""
        with np.errstate(over="ignore"):
            self._samples("batch", whole)[self._numbers(self._shapes["batch"])] = part

    def plus(self, name: str, whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        """The gradient of an input, from the other channels' and the subset's."""
        with np.errstate(over="ignore"):
            part = part.astype(whole.dtype)
        if self._is_shared(name):
            return whole + part
        total = self._samples(name, whole)
        np.add.at(total, self._numbers(self._shapes[name]), part)
        return total.reshape(whole.shape)
