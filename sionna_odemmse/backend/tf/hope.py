"""Marks for what ordinary input looks like. PyTorch saves work by them; a graph needs none."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from .control import T, cond
from .gradients import attached, pulled_back
from .tensors import Tensor, known, stop_gradient


def usual(mask: Tensor) -> Tensor:
    """A mask that holds everywhere for ordinary input, so that its guards and checks may wait."""
    return mask


def rarely(mask: Tensor, if_any: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """The result of one of two branches, by a mask that holds nowhere for ordinary input."""
    return cond(tf.reduce_any(mask), if_any, otherwise)


def rarely_instead(
    mask: Tensor,
    function: Callable[..., list[Tensor]],
    inputs: Sequence[Tensor],
    otherwise: Callable[[], list[Tensor]],
) -> list[Tensor]:
    """Like `rarely`, with `function(*inputs)` as the rare branch, for branches that hold loops.

    XLA cannot differentiate a loop within a branch. So a graph always computes the usual results,
    and the way back takes a branch of its own. `function` is as for `with_gradient_of`.
    """
    rare = tf.reduce_any(mask)
    if known(rare) is not None:
        return cond(rare, lambda: function(*inputs), otherwise)
    values = otherwise()
    fixed, kept = ([stop_gradient(x) for x in group] for group in (inputs, values))

    def pull_back(ups: list[Tensor]) -> list[Tensor]:
        def if_rare() -> list[Tensor]:
            found = pulled_back(function, inputs, range(len(inputs)), ups)
            return [*found, *map(tf.zeros_like, values)]

        return tf.cond(rare, if_rare, lambda: [*map(tf.zeros_like, inputs), *ups])

    found = tf.cond(rare, lambda: function(*fixed), lambda: kept)
    found = attached([*map(stop_gradient, found)], [*inputs, *values], pull_back)
    return found or tf.cond(rare, lambda: function(*inputs), lambda: values)


class Hope:
    """What a layer remembers of whether its input has been ordinary."""

    def run_with_deferred_checks(
        self, function: Callable[..., list[Tensor]], *inputs: Any
    ) -> list[Tensor]:
        """The result and the report of a function, whose marks `usual` and `rarely` may be used.

        Bad input may then pass its guards, so no loop and no index may depend on the data. The
        report may come back on the host.
        """
        return function(*inputs)
