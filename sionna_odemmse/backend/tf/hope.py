"""Marks for what ordinary input looks like. PyTorch saves work by them; a graph needs none."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from .control import T, cond
from .tensors import Tensor


def usual(mask: Tensor) -> Tensor:
    """A mask that holds everywhere for ordinary input, so that its guards and checks may wait."""
    return mask


def rarely(mask: Tensor, if_any: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """The result of one of two branches, by a mask that holds nowhere for ordinary input."""
    return cond(tf.reduce_any(mask), if_any, otherwise)


class Hope:
    """What a layer remembers of whether its input has been ordinary."""

    def run(self, function: Callable[..., list[Tensor]], *inputs: Any) -> list[Tensor]:
        """The result and the report of a function, whose marks `usual` and `rarely` may be used.

        Bad input may then pass its guards, so no loop and no index may depend on the data. The
        report may come back on the host.
        """
        return function(*inputs)
