"""What a kernel is asked to do, and the records in which it reads that."""

import os
from dataclasses import dataclass
from typing import Self

import numpy as np

# Each thread holds a few matrices for 8 or 16 channels, which beyond this fit no cache.
MAX_STREAMS = 128

EQUALIZED, LOGITS, APP, MAXLOG, HARD_APP, HARD_MAXLOG = range(6)  # what is written
# A sample's status. The last two give NaN: for bad input, or for settings that cannot work on its
# channel, such as an unstable step size.
CONVERGED, UNCONVERGED, INVALID, REFUSED = range(4)

Fields = dict[str, type]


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
    """A layer's arguments, in a form that can be compared and hashed."""

    detector: str  # the name of a file in `detectors`
    settings: tuple[tuple[str, float | bytes], ...] = ()  # for that file's `SETTINGS`
    inputs: tuple[str, ...] = ("y", "h", "noise")  # the arrays of a call, in their order
    output: int = EQUALIZED
    levels: tuple[float, ...] = ()  # of one axis of the constellation, in the order of their labels
    axes: int = 2

    @classmethod
    def of(cls, detector: str, **settings: float | np.ndarray) -> Self:
        """A setting that is left out is 0. An array reaches the kernel as float64, by address."""
        frozen = {
            name: np.asarray(x, np.float64).tobytes() if isinstance(x, np.ndarray) else x
            for name, x in settings.items()
        }
        return cls(detector, tuple(frozen.items()))

    @property
    def in_circuit(self) -> bool:
        """Whether a linear detector runs in `circuit`."""
        return ("in_circuit", True) in self.settings

    @property
    def bits(self) -> int:
        return self.axes * max(len(self.levels).bit_length() - 1, 0)


def fields(integers: str = "", reals: str = "", arrays: str = "") -> Fields:
    """The fields of a record, from lists of their names. An array is its address, or else 0."""
    return {
        **dict.fromkeys(integers.split(), np.int64),
        **dict.fromkeys(reals.split(), np.float64),
        **dict.fromkeys(arrays.split(), np.intp),
    }


# The record that a routine calls `job`. `launch` fills it from a `Job` and the arrays of a call.
COMMON = (
    # The sizes, in which `vectors` is the number that share a channel.
    fields(integers="lanes n m groups vectors groups_per_claim has_covariance")
    # As in `Job`, and the number of its levels.
    | fields(integers="output axes bits level_count", arrays="levels")
    # The machine's ε, and the functions of the same names in `utils.numerics`.
    | fields(reals="epsilon negligible rounding tolerance")
    # The inputs; the outputs, of which `no_eff` is only for equalizing; and the threads' counter.
    | fields(arrays="y h noise prior result no_eff report counter")
    # The tables of `assignment`: `h_of` holds the sample of `h` that each lane reads, and so on.
    | fields(arrays="y_of h_of noise_of prior_of channel_of out_of")
)
