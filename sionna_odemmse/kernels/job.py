"""The description of a kernel's call, and the records in which the kernel reads it."""

import os
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

# Each thread holds a few matrices for 8 or 16 channels, which beyond this fit no cache.
MAX_STREAMS = 128

EQUALIZED, LOGITS, APP, MAXLOG, HARD_APP, HARD_MAXLOG = range(6)  # what is written
# A sample's status. The last three give NaN: for bad input, for settings that cannot work on its
# channel, such as an unstable step size, or for noise that is no variance or covariance.
CONVERGED, UNCONVERGED, INVALID, REFUSED, BAD_NOISE = range(5)

Fields = dict[str, type]

# The arrays that a kernel reads without asking, once it has this detector, setting or input.
_NEEDS = {
    "oamp_net2": ("gamma", "theta", "phi", "xi"),
    "step_weights": ("momentum_weights",),
    "momentum_weights": ("step_weights",),
    "relative_error": ("relative_draws",),
    "weight_error": ("weight_draws",),
    "coupler_error": ("mesh_draws",),
    "phase_error": ("mesh_draws",),
    "analog_noise": ("analog_draws",),
    "knots": ("schedule",),
}


def enabled() -> bool:
    """Whether the kernel may be used, by SIONNA_ODEMMSE_KERNEL and by Numba's own switch."""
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
    # Of one axis of the constellation, in the order of their labels: for all streams, or for each.
    levels: tuple[tuple[float, ...], ...] = ()
    axes: int = 2
    for_llrs: bool = False  # whether the result is demapped, here or later
    # The inputs whose gradients a backward launch finds. Its last array is the result's gradient.
    wanted: tuple[str, ...] = ()
    widened: bool = False  # whether the arrays had single precision, as in `core.widening`

    @classmethod
    def of(cls, detector: str, **settings: float | np.ndarray) -> Self:
        """The job of a detector with these settings.

        A setting that is left out is 0. An array reaches the kernel as float64, by address.
        """
        frozen = {
            name: np.asarray(x, np.float64).tobytes() if isinstance(x, np.ndarray) else x
            for name, x in settings.items()
        }
        return cls(detector, tuple(frozen.items()))

    @property
    def missing(self) -> list[str]:
        """The arrays that the job lacks, and for which its kernel would read the address 0."""
        given = {self.detector, *self.inputs, *(name for name, x in self.settings if x)}
        needed = {"y", "h", "noise", *(x for name in given for x in _NEEDS.get(name, ()))}
        return sorted(needed - given)

    @property
    def in_circuit(self) -> bool:
        """Whether a linear detector runs in an imperfect circuit, as in `common.circuit`."""
        return ("in_circuit", True) in self.settings

    @property
    def in_double(self) -> bool:
        """Whether the kernel takes double precision, whatever the arrays have."""
        return self.detector == "optics"

    @property
    def has_backward(self) -> bool:
        """Whether a kernel can find the gradients, as in `backward`."""
        settings = dict(self.settings)
        if "prior" in self.inputs or self.in_circuit or self.output >= HARD_APP:
            return False
        if settings.get("settles"):  # Only a step size of the user's can keep it from settling.
            return not settings.get("step_size")
        return self.detector in ("flow_exact", "rkcd", "oamp_net2")

    def backward(self, wanted: tuple[str, ...]) -> Self:
        """The job that finds the gradients of these inputs.

        Every detector that settles has those of the settled state, whatever steps it takes.
        """
        job, settings = replace(self, wanted=wanted), dict(self.settings)
        if not settings.get("settles"):
            return job
        kept = [(name, settings[name]) for name in ("eta", "eta_per_noise", "settles")]
        return replace(job, detector="cholesky", settings=(*kept, ("precondition", True)))

    @property
    def level_count(self) -> int:
        return len(self.levels[0]) if self.levels else 0

    @property
    def bits(self) -> int:
        """The number of bits in a symbol."""
        return self.axes * max(self.level_count.bit_length() - 1, 0)


def fields(integers: str = "", reals: str = "", arrays: str = "") -> Fields:
    """The fields of a record, from lists of their names. An array is its address, or else 0."""
    return {
        **dict.fromkeys(integers.split(), np.int64),
        **dict.fromkeys(reals.split(), np.float64),
        **dict.fromkeys(arrays.split(), np.intp),
    }


# The record that a routine calls `job`. `launching` fills it from a `Job` and the arrays.
COMMON = (
    # The sizes, in which `vectors` is the number that share a channel.
    fields(integers="lanes n m groups vectors groups_per_claim has_covariance backward")
    # As in `Job`, and the bytes from one stream's levels to the next one's.
    | fields(integers="output axes bits level_count level_stride", arrays="levels")
    # The machine's ε and the inputs', and the functions of the same names in `utils.numerics`.
    # What is `negligible` depends on the inputs, and `tiny` is the same for the machine.
    | fields(
        reals="epsilon input_epsilon tiny negligible rounding margin loading tolerance least_noise"
    )
    # The inputs; the outputs, of which `no_eff` is only for equalizing; and the threads' counter.
    # In a `backward` launch, `result` and `no_eff` hold their gradients, and there is no report.
    | fields(arrays="y h noise prior result no_eff report counter")
    # A number for each channel, which is set to 1 if its single precision is too low.
    | fields(arrays="delicate")
    # The tables of `launching.assignment`: `h_of` holds each lane's sample of `h`, and so on.
    | fields(arrays="y_of h_of noise_of prior_of channel_of out_of")
)
