"""The imperfections of an analog circuit.

This file describes them, without a framework, for the layers, the kernel and the theory. The other
files of this folder simulate them on tensors: begin at `readout`.
"""

import dataclasses
from typing import Any

from ..utils import checks

CONVERTER_RANGE = 4.0  # in standard deviations of the strongest real or imaginary part
UNSTABLE = -1  # what an unstable loop reports in place of its iterations
_MAX_BITS = 32


@dataclasses.dataclass(frozen=True)
class Circuit:
    """How the flow of `ODEMMSEDetector` or `TODEMMSEDetector` is built. The default is ideal.

    Parameters
    ----------
    stores : "gram" | "channel"
        The array holds HᴴH, and Hᴴy is exact; or it holds H, and uses it in both directions.
    weight_bits : int or None
        The bits, sign included, of each stored real or imaginary part. Their full scale F is the
        largest such part of the channel's matrix.
    weight_error : float
        The standard deviation of the error that programming adds to each part, over F.
    relative_error : float
        That of the factor by which programming multiplies each part.
    input_bits, output_bits : int or None
        The converters for what enters (Hᴴy or y) and for x. Each spans ±4 standard deviations of
        its strongest part, except that with `saturation` the output's spans the limit.
    saturation : float, "constellation" or None
        The limit on the real and imaginary parts of x: a number, or the outermost coordinate.
    """

    stores: str = "gram"
    weight_bits: int | None = None
    weight_error: float = 0.0
    relative_error: float = 0.0
    input_bits: int | None = None
    output_bits: int | None = None
    saturation: float | str | None = None

    def __post_init__(self) -> None:
        checks.choice("stores", self.stores, ("gram", "channel"))
        found: dict[str, Any] = {}
        for name in ("weight_bits", "input_bits", "output_bits"):
            if getattr(self, name) is not None:
                found[name] = checks.integer(name, getattr(self, name), 2)
                if found[name] > _MAX_BITS:
                    raise ValueError(
                        f"`{name}` must be at most {_MAX_BITS}, but got {found[name]}. It counts "
                        "bits, not levels; None means no rounding."
                    )
        for name in ("weight_error", "relative_error"):
            found[name] = checks.non_negative(name, getattr(self, name))
            if found[name] >= 1:
                raise ValueError(
                    f"`{name}` is a share and must be below 1, but got {found[name]:g}. Write 2 % "
                    "as 0.02."
                )
        if isinstance(self.saturation, str):
            checks.choice("saturation", self.saturation, ("constellation",))
        elif self.saturation is not None:
            found["saturation"] = checks.positive("saturation", self.saturation)
        for name, value in found.items():
            object.__setattr__(self, name, value)


def checked(circuit: Any) -> Circuit:
    if not isinstance(circuit, Circuit):
        raise TypeError(
            f"`circuit` must be a Circuit, such as Circuit(weight_bits=6), but got {circuit!r}."
        )
    return circuit


def is_ideal(circuit: Circuit | None) -> bool:
    return circuit is None or circuit == Circuit(circuit.stores)


def is_random(circuit: Circuit | None) -> bool:
    return circuit is not None and bool(circuit.weight_error or circuit.relative_error)


def can_be_unstable(circuit: Circuit) -> bool:
    """ĤᴴĤ has no negative eigenvalue, whatever the errors in Ĥ."""
    return circuit.stores == "gram" and (circuit.weight_bits is not None or is_random(circuit))


def levels(bits: int) -> int:
    """Those above 0."""
    return 2 ** (bits - 1) - 1


def step(full_scale: Any, bits: int) -> Any:
    return full_scale / levels(bits)
