"""The NumPy code that `on_cpu` may run in place of tensor operations."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

HostFunction = Callable[..., Sequence[np.ndarray]]  # Equal functions must have equal hashes.


class Backward(NamedTuple):
    """The way back from the first result of a `HostFunction`. No other may have a gradient."""

    # The numbers of some inputs → a function from all inputs and that result's gradient to theirs.
    function: Callable[[tuple[int, ...]], HostFunction]
    costly: tuple[int, ...] = ()  # the inputs whose gradients are worth a call of their own
