"""The imperfections of an analog circuit.

This file describes them, without a framework, for the layers, the kernel and the theory. The other
files of this folder simulate them: begin at `readout`.
"""

import dataclasses
import math
from typing import Any, ClassVar, Literal, get_args

from ..utils import checks

Stores = Literal["gram", "channel"]
Bits = Literal["weight_bits", "phase_bits", "input_bits", "output_bits"]
Error = Literal["weight_error", "relative_error", "coupler_error", "phase_error"]

CONVERTER_RANGE = 4.0  # in standard deviations of the strongest real or imaginary part
UNSTABLE = -1  # what an unstable loop reports in place of its iterations
# At twice this error, a coupler no longer couples. Nearly any error in degrees exceeds it.
MAX_ANGLE = math.pi / 8
_MAX_BITS, _MAX_LOSS_DB = 32, 3.0


def settings_of(circuit: "AnyCircuit", kind: Any) -> list[str]:
    """The names of a circuit's settings that are `Bits`, or that are an `Error`."""
    return [name for name in get_args(kind) if name in vars(circuit)]


def _checked_bits(circuit: "AnyCircuit") -> dict[str, Any]:
    found = {}
    for name in settings_of(circuit, Bits):
        if getattr(circuit, name) is not None:
            found[name] = checks.integer(name, getattr(circuit, name), 2)
            if found[name] > _MAX_BITS:
                raise ValueError(
                    f"`{name}` must be at most {_MAX_BITS}, but got {found[name]}. It counts "
                    "bits, not levels; None means no rounding."
                )
    return found


@dataclasses.dataclass(frozen=True)
class Circuit:
    """The imperfections of the analog circuit that runs an ODE layer's flow.

    `ODEMMSEDetector` and `TODEMMSEDetector` take it as their `circuit`. The default is ideal.

    Parameters
    ----------
    stores : "gram" | "channel"
        What the array holds. With "gram" it holds HᴴH, kept Hermitian, and Hᴴy is exact. With
        "channel" it holds H once, and uses it in both directions, which is always stable.
    weight_bits : int or None
        The bits, sign included, of each stored real or imaginary part. A part is rounded to a
        multiple of F/(2^(bits − 1) − 1), where the full scale F is the largest part of one
        channel's stored matrix, after whitening. None means no rounding.
    weight_error : float
        The standard deviation of the Gaussian error that programming adds to each part, over F.
    relative_error : float
        The standard deviation of the Gaussian factor around 1 by which programming multiplies each
        part, after rounding and before `weight_error`.
    input_bits, output_bits : int or None
        The bits of the converters for what enters (Hᴴy or y) and for x. Each spans ±4 standard
        deviations of its strongest part, except that with `saturation` the output's spans the
        limit. None means no rounding.
    saturation : float, "constellation" or None
        The limit on the real and imaginary parts of x throughout the flow: a number, or the
        constellation's outermost coordinate. None means no limit.
    read_back : bool
        Whether the receiver has measured the stored matrix, and so knows each stream's true gain
        and variance. If not, it takes those of a circuit that stores its matrix exactly. That is
        not supported with `saturation`.

    Examples
    --------
    >>> from sionna_odemmse import Circuit, ODEMMSEDetector, theory
    >>> circuit = Circuit(stores="channel", weight_bits=4)
    >>> detector = ODEMMSEDetector("bit", "app", "qam", 4, circuit=circuit)
    >>> h = [[1.0, 0.7], [0.3, 0.6]]
    >>> print(theory.circuit_mse(h, 0.1, None, circuit).round(3), theory.mmse(h, 0.1).round(3))
    0.603 0.601
    """

    stores: Stores = "gram"
    weight_bits: int | None = None
    weight_error: float = 0.0
    relative_error: float = 0.0
    input_bits: int | None = None
    output_bits: int | None = None
    saturation: float | Literal["constellation"] | None = None
    read_back: bool = True

    def __post_init__(self) -> None:
        checks.choice("stores", self.stores, get_args(Stores))
        found = _checked_bits(self)
        for name in settings_of(self, Error):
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
        if not checks.flag("read_back", self.read_back) and self.saturation is not None:
            raise ValueError(
                "`read_back` must be True with a `saturation`, since only the stored matrix tells "
                "how far beyond the limit an estimate lies. Leave one of them out."
            )
        vars(self).update(found)


@dataclasses.dataclass(frozen=True)
class OpticalCircuit:
    """The imperfections of two meshes of Mach–Zehnder interferometers (MZIs) that run the flow.

    `ODEMMSEDetector` and `TODEMMSEDetector` take it as their `circuit`. The default is ideal. With
    HᴴH = V·Λ·Vᴴ and the eigenvalues falling, light passes a mesh that is set to Vᴴ, the exact gains
    Λ, and a mesh that is set to V. Each mesh is Clements's rectangle of n(n − 1)/2 MZIs, with exact
    output phases. An MZI is a phase φ, a coupler, a phase θ and another coupler.

    Parameters
    ----------
    coupler_error : float
        The standard deviation, in radians, of the Gaussian error α of each coupler, whose matrix is
        [[c, i·s], [i·s, c]] with the cosine and sine of π/4 + α. So 0.02 splits the power 50 ± 2 %.
    phase_error : float
        The standard deviation, in radians, of the Gaussian error of each θ and φ.
    phase_bits : int or None
        The bits of each θ and φ, which are rounded to multiples of 2π/2^bits before `phase_error`
        is added. None means no rounding.
    loss_db : float
        The loss in each MZI, up to 3 dB. An amplifier restores each mesh's mean power.
    corrected : bool
        Whether the couplers' errors are known, and the phases are set to make up for them.
    input_bits, output_bits : int or None
        The bits of the converters for Hᴴy and for x, as in `Circuit`. None means no rounding.
    read_back : bool
        Whether the receiver has measured the meshes' product, as in `Circuit`.

    Examples
    --------
    >>> from sionna_odemmse import ODEMMSEDetector, OpticalCircuit, theory
    >>> circuit = OpticalCircuit(coupler_error=0.02, phase_error=0.005, corrected=True)
    >>> detector = ODEMMSEDetector("bit", "app", "qam", 4, circuit=circuit)
    >>> h = [[1.0, 0.7], [0.3, 0.6]]
    >>> print(theory.circuit_mse(h, 0.1, None, circuit).round(3), theory.mmse(h, 0.1).round(3))
    0.602 0.601
    """

    coupler_error: float = 0.0
    phase_error: float = 0.0
    phase_bits: int | None = None
    loss_db: float = 0.0
    corrected: bool = False
    input_bits: int | None = None
    output_bits: int | None = None
    read_back: bool = True

    stores: ClassVar[Stores] = "gram"
    saturation: ClassVar[None] = None

    def __post_init__(self) -> None:
        found = _checked_bits(self) | {"corrected": checks.flag("corrected", self.corrected)}
        checks.flag("read_back", self.read_back)
        for name in settings_of(self, Error):
            found[name] = value = checks.non_negative(name, getattr(self, name))
            if value > MAX_ANGLE:
                raise ValueError(
                    f"`{name}` is in radians and must be at most π/8, but got {value:g}. Write "
                    f"{value:g}° as {math.radians(value):.3g}."
                )
        found["loss_db"] = loss = checks.real("loss_db", self.loss_db)
        if not 0 <= loss <= _MAX_LOSS_DB:
            raise ValueError(
                f"`loss_db` must lie between 0 and {_MAX_LOSS_DB:g}, but got {loss:g}. It is the "
                "loss in one MZI, not in the mesh, as a positive number such as 0.2."
            )
        vars(self).update(found)


AnyCircuit = Circuit | OpticalCircuit
_IDEAL = Circuit()


def checked(circuit: Any) -> AnyCircuit:
    if not isinstance(circuit, AnyCircuit):
        raise TypeError(
            "`circuit` must be a Circuit or an OpticalCircuit, such as Circuit(weight_bits=6), but "
            f"got {circuit!r}."
        )
    return circuit


def to_settings(circuit: AnyCircuit) -> dict[str, Any]:
    """A circuit as a layer's config holds it.

    The default of `read_back` is left out, since stored sweeps know a layer by its config's hash.
    """
    settings = dataclasses.asdict(circuit)
    return settings if settings.pop("read_back") else settings | {"read_back": False}


def from_settings(settings: dict[str, Any]) -> AnyCircuit:
    """The inverse of `to_settings`, for a circuit of either kind."""
    return OpticalCircuit(**settings) if "coupler_error" in settings else Circuit(**settings)


def storing_exactly(circuit: AnyCircuit) -> Circuit:
    """The circuit with the same converters and limit, but with no error in its stored matrix."""
    names = ("stores", "input_bits", "output_bits", "saturation")
    return Circuit(**{name: getattr(circuit, name) for name in names})


def effective(circuit: AnyCircuit | None) -> AnyCircuit:
    """The plainest circuit with the same output. With flawless meshes, that is a `Circuit`."""
    if circuit is None:
        return _IDEAL
    flaws = ("weight_bits", "phase_bits", "loss_db")
    if is_random(circuit) or any(getattr(circuit, name, None) for name in flaws):
        return circuit
    plain = storing_exactly(circuit)
    return _IDEAL if plain == Circuit(plain.stores) else plain


def is_ideal(circuit: AnyCircuit | None) -> bool:
    return effective(circuit) == _IDEAL


def is_random(circuit: AnyCircuit | None) -> bool:
    return circuit is not None and any(getattr(circuit, x) for x in settings_of(circuit, Error))


def can_be_unstable(circuit: AnyCircuit) -> bool:
    """Whether the circuit's errors can make its loop grow.

    One that stores H cannot, since ĤᴴĤ has no negative eigenvalue, whatever the errors in Ĥ.
    """
    if isinstance(circuit, OpticalCircuit):
        return True
    return circuit.stores == "gram" and (circuit.weight_bits is not None or is_random(circuit))


def levels(bits: int) -> int:
    """The number of positive levels of a signed converter with this many bits."""
    return 2 ** (bits - 1) - 1


def step(full_scale: Any, bits: int) -> Any:
    return full_scale / levels(bits)
