"""What a kernel is asked to do, and the record in which it reads that."""

import os
from dataclasses import dataclass

import numpy as np

# Each thread holds a few matrices for 8 or 16 channels, which beyond this fit no cache.
MAX_STREAMS = 128

CHOLESKY, DOUBLING, SWEEPS, OAMP, EP = range(5)  # the solvers
EQUALIZED, LOGITS, APP, MAXLOG, HARD_APP, HARD_MAXLOG = range(6)  # what is written
CONVERGED, UNCONVERGED, INVALID = range(3)  # how a sample ended


def enabled() -> bool:
    """The documented switch, and Numba's own."""
    value = os.environ.get("SIONNA_ODEMMSE_KERNEL") or "1"
    if value not in ("0", "1"):
        raise ValueError(
            f"The environment variable SIONNA_ODEMMSE_KERNEL must be 0 or 1, but is {value!r}."
        )
    return value == "1" and os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")


@dataclass(frozen=True)
class Job:
    """A layer's settings. η is `eta` plus σ² times `eta_per_noise`."""

    solver: int
    eta: float = 0.0
    eta_per_noise: float = 1.0
    omega: float = 1.0
    max_iter: int = 0
    output: int = EQUALIZED
    levels: tuple[float, ...] = ()  # of one axis of the constellation, in the order of their labels
    axes: int = 2

    @property
    def bits(self) -> int:
        return self.axes * max(len(self.levels).bit_length() - 1, 0)


_SIZES = "n m groups vectors claimed covariance max_iter output axes level_count bits"
_ADDRESSES = "y h noise prior levels first second report counter y_of h_of noise_of prior_of out_of"
_NUMBERS = "eta eta_per_noise omega epsilon negligible rounding tolerance"
RECORD = np.dtype(
    [(name, np.int64) for name in f"{_SIZES} {_ADDRESSES}".split()]
    + [(name, np.float64) for name in _NUMBERS.split()]
)
