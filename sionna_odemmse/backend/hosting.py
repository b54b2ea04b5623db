"""The NumPy code that `on_cpu` may run in place of tensor operations."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

HostFunction = Callable[..., Sequence[np.ndarray]]  # Equal functions must have equal hashes.


class Backward(NamedTuple):
    """The way back from the first result of a `HostFunction`. No other may have a gradient."""

    # The numbers of some inputs → a function from all inputs and that result's gradient to theirs.
    function: Callable[[tuple[int, ...]], HostFunction]
    costly: tuple[int, ...] = ()  # the inputs whose gradients are worth a call of their own


@dataclass(frozen=True)
class Decoder:
    """The LDPC decoder's kernel as a `HostFunction`. `kernels.decoding` explains its arguments."""

    settings: tuple[float, ...]
    edges: bytes
    threads: Callable[[], int]

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        launch = importlib.import_module("..kernels.decoding.launch", __package__)
        return list(launch.run(self.settings, self.edges, self.threads(), *arrays))
