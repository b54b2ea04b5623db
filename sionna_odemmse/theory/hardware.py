"""The MSE of an imperfect circuit without saturation, and how good its hardware must be.

For a stored matrix the MSE is exact. Random errors enter as the mean of that over `draws` seeded
draws, in pairs of opposite sign, which cancels their first-order effect.
"""

from dataclasses import replace
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from .. import circuit as circuits
from .. import schedules
from ..circuit import AnyCircuit, Bits, Circuit, Error, OpticalCircuit, can_be_unstable, checked
from ..core import exponential
from ..schedules import Schedule, pieces
from ..utils import checks, numpy_ops
from ..utils.checks import Init
from ..utils.numerics import RESOLUTION
from .continuous import Flow, at_times
from .loops import Loop, loops, rounding
from .modes import Modes, ratio

_MOST_BITS = 24
_LEAST_ERROR, _HALVINGS = 1e-7, 11  # which find an error to 1 %
_TOLERANCE = 1e-12  # of a matrix exponential
_SILENT = 1e3 * RESOLUTION  # a silent mode then adds less than a millionth to the MSE

# The filter P [..., n, n], each stream's analog noise [..., n], and whether the state exists [...].
_State = tuple[np.ndarray, np.ndarray, Any]


def _least_rate(modes: Modes) -> np.ndarray:
    """The rate [..., 1] of a silent mode without noise, at which it does not amplify rounding."""
    return _SILENT * modes.values.shape[-1] * modes.values[..., :1]


def _lifted(values: np.ndarray, modes: Modes) -> np.ndarray:
    """A stored matrix's eigenvalues, where those that are 0 but for rounding get the least rate."""
    silent = np.abs(values) < RESOLUTION * values.shape[-1] * modes.values[..., :1]
    return np.where(silent, np.maximum(_least_rate(modes) - modes.eta, 0), values)


class _Modal:
    """The flow on a stored matrix that is Hermitian."""

    def __init__(self, ideal: Flow, gram: np.ndarray, circuit: AnyCircuit) -> None:
        values, self._vectors = np.linalg.eigh(gram)
        values = _lifted(values, ideal.modes)
        values = values if can_be_unstable(circuit) else np.maximum(values, 0)
        self._flow = replace(ideal, modes=ideal.modes._replace(values=values))

    def at(self, t: float | None) -> _State:
        flow, vectors, exists = self._flow, self._vectors, True
        if t is None:
            rate = flow.modes.rate + schedules.final_excess(flow.schedule)
            gain, exists = ratio(1.0, rate, 0.0), rate.min(-1) >= 0
            gathered = flow.analog_noise * gain / 2
        else:
            gain, gathered = flow.gain(t), flow.gathered(t)
        p = (vectors * gain[..., None, :]) @ numpy_ops.adjoint(vectors)
        return p, np.sum(np.abs(vectors) ** 2 * gathered[..., None, :], -1), exists


class _General:
    """The flow on any other stored matrix."""

    def __init__(self, ideal: Flow, gram: np.ndarray) -> None:
        self._flow, self._shape, n = ideal, gram.shape, gram.shape[-1]
        eta = ideal.modes.eta + schedules.final_excess(ideal.schedule)
        least = _least_rate(ideal.modes) + 1e-100
        self._rates = (gram + np.maximum(eta, least)[..., None] * np.eye(n)).reshape(-1, n, n)

    def _integral(self, t: float | None, power: int) -> tuple[np.ndarray, Any]:
        """The filter, or with `power` 2 the covariance of a unit noise, and whether it exists."""
        if t is None:
            found, stable = exponential.settled(numpy_ops, self._rates, power, _TOLERANCE)
            return found.reshape(self._shape), stable.reshape(self._shape[:-2])
        factor, weight = pieces.transient_decay(self._flow.schedule, 0.0, t, power, _TOLERANCE)
        decay, found = exponential.over(numpy_ops, self._rates, t, weight, power, _TOLERANCE)
        start = self._flow.start * factor if power == 1 else 0.0
        return (found + start * decay).reshape(self._shape), True

    def at(self, t: float | None) -> _State:
        (p, exists), variances = self._integral(t, 1), np.zeros(self._shape[:-1])
        if intensity := self._flow.analog_noise:
            variances = intensity * np.diagonal(self._integral(t, 2)[0], 0, -2, -1).real
        return p, variances, exists

    def is_stable(self) -> np.ndarray:
        return exponential.is_stable(numpy_ops, self._rates, _TOLERANCE)


def _mse(loop: Loop, state: _State, bits: int | None) -> np.ndarray:
    p, analog_noise, exists = state
    response, n = p @ loop.signal, p.shape[-1]
    noise = np.sum((p @ loop.noise) * p.conj(), -1).real + analog_noise
    added = rounding(np.sum(np.abs(response) ** 2, -1) + noise, bits)
    bias = np.sum(np.abs(response - np.eye(n)) ** 2, (-2, -1))
    return np.where(exists, bias + noise.sum(-1) + n * added, np.inf)


def circuit_mse(
    h: ArrayLike,
    no: ArrayLike,
    t: ArrayLike | None,
    circuit: Circuit | OpticalCircuit,
    eta: ArrayLike | None = None,
    *,
    schedule: Schedule | None = None,
    init: Init = "matched_filter",
    analog_noise: float = 0.0,
    draws: int = 64,
) -> np.ndarray:
    """The MSE of an ODE layer that runs on an imperfect circuit.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    t : float, array_like [times] or None
        The read-out time, or a list of them. None means once the flow has settled.
    circuit : Circuit or OpticalCircuit
        The circuit, without saturation.
    eta : float, array_like or None
        The regularisation η, which broadcasts like `no`. None means σ².
    schedule : Schedule or None
        A regularisation η(t), in place of `eta`.
    init : "matched_filter" | "zeros"
        The initial state: Hᴴy, or 0.
    analog_noise : float
        The intensity a of the noise √a·dW that is added to the flow.
    draws : int
        The number of seeded draws of the programming errors.

    Returns
    -------
    numpy.ndarray, [...] or [..., times]
        The MSE of `estimate`, summed over the streams. The settled MSE is infinite where a draw is
        unstable.

    Notes
    -----
    The MSE is exact for rounded weights or phases, and for loss. For random errors it is the mean
    of that exact value over the draws, in pairs of opposite sign. That holds while the draws are
    well inside the stable region; near its edge, rare draws dominate the mean. A converter counts
    as uniform noise, which holds from about 4 bits, while its input stays in range.

    Examples
    --------
    >>> from sionna_odemmse import Circuit, theory
    >>> h = [[1.0, 0.7], [0.3, 0.6]]
    >>> print(theory.circuit_mse(h, 0.1, None, Circuit(weight_bits=5)).round(3))
    0.608
    """
    if schedule is not None and eta is not None:
        raise ValueError("Give `eta` or `schedule`, but not both: a schedule sets η(t).")
    modes, circuit = Modes.of(h, no, eta), circuits.effective(checked(circuit))
    if circuit.saturation is not None:
        raise ValueError(
            "`circuit` has `saturation`, which has no closed form. Simulate the layer."
        )
    ideal = Flow.of(modes, schedule, init, analog_noise)

    def mse_of(loop: Loop) -> np.ndarray:
        optical = isinstance(circuit, OpticalCircuit)
        flow = _General(ideal, loop.gram) if optical else _Modal(ideal, loop.gram, circuit)

        def at(time: float | None) -> np.ndarray:
            return _mse(loop, flow.at(time), circuit.output_bits)

        return at(None) if t is None else at_times(at, t)

    return np.mean([mse_of(loop) for loop in loops(h, modes, circuit, draws)], 0)


def unstable_share(
    h: ArrayLike,
    no: ArrayLike,
    circuit: Circuit | OpticalCircuit,
    eta: ArrayLike | None = None,
    *,
    draws: int = 64,
) -> float:
    """The share of channels on which a circuit's loop has a growing mode.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    circuit : Circuit or OpticalCircuit
        The circuit. Its saturation is ignored.
    eta : float, array_like or None
        The regularisation η, which broadcasts like `no`. None means σ².
    draws : int
        The number of seeded draws of the programming errors.

    Returns
    -------
    float
        The share among all channels and draws.

    Examples
    --------
    >>> from sionna_odemmse import Circuit, theory
    >>> h = [[1.0, 0.7], [0.3, 0.6]]
    >>> theory.unstable_share(h, 0.01, Circuit(weight_error=0.1))
    0.265625
    """
    modes, circuit = Modes.of(h, no, eta), circuits.effective(checked(circuit))
    if not can_be_unstable(circuit):
        return 0.0
    grams = (loop.gram for loop in loops(h, modes, circuit, draws))
    if isinstance(circuit, OpticalCircuit):
        ideal = Flow.of(modes, None, "zeros", 0.0)
        return float(np.mean([~_General(ideal, x).is_stable() for x in grams]))
    rates = (_lifted(np.linalg.eigvalsh(x), modes) + modes.eta for x in grams)
    return float(np.mean([x.min(-1) < 0 for x in rates]))


def _within(
    h: ArrayLike,
    no: ArrayLike,
    margin: float,
    circuit: AnyCircuit,
    draws: int,
    change: dict[str, Any],
) -> bool:
    """Whether the changed circuit's mean settled MSE is within `margin` of the mean MMSE."""
    goal = (1 + checks.positive("margin", margin)) * np.mean(Modes.of(h, no).mmse())
    return bool(np.mean(circuit_mse(h, no, None, replace(circuit, **change), draws=draws)) <= goal)


def _setting(of: str | None, circuit: AnyCircuit, kind: Any) -> str:
    """The name of the setting to find. The default is the circuit's first of this kind."""
    names = circuits.settings_of(circuit, kind)
    if of not in names and of in get_args(kind):
        other = Circuit if isinstance(circuit, OpticalCircuit) else OpticalCircuit
        raise ValueError(
            f"`of` must be one of {', '.join(map(repr, names))} for this `circuit`. For {of!r}, "
            f"pass `circuit={other.__name__}()`."
        )
    return names[0] if of is None else checks.choice("of", of, names)


def _out_of_reach(name: str) -> ValueError:
    return ValueError(
        f"No `{name}` stays within `margin`: the rest of `circuit` already exceeds it. Improve "
        "that, or widen `margin`."
    )


def fewest_bits(
    h: ArrayLike,
    no: ArrayLike,
    margin: float = 0.02,
    circuit: Circuit | OpticalCircuit | None = None,
    *,
    of: Bits | None = None,
    draws: int = 4,
) -> int:
    """The fewest bits with which a circuit's mean MSE stays within a margin of the MMSE.

    Every channel must also be stable. If the rest of `circuit` already exceeds the margin, a
    `ValueError` says so.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    margin : float
        The share by which the mean settled MSE may exceed the mean MMSE.
    circuit : Circuit, OpticalCircuit or None
        The circuit's other settings, without saturation. None is an ideal circuit that stores HᴴH.
    of : "weight_bits" | "phase_bits" | "input_bits" | "output_bits" or None
        The setting of the circuit to find. None means "weight_bits", or for optics "phase_bits".
    draws : int
        The number of seeded draws of the programming errors.

    Returns
    -------
    int
        The bits, any sign included.

    Examples
    --------
    >>> from sionna_odemmse import theory
    >>> h = [[1.0, 0.7], [0.3, 0.6]]
    >>> theory.fewest_bits(h, 0.1, margin=0.02, of="output_bits")
    5
    """
    circuit, low, high = checked(circuit or Circuit()), 1, _MOST_BITS + 1
    name = _setting(of, circuit, Bits)
    while high - low > 1:
        bits = (low + high) // 2
        good = _within(h, no, margin, circuit, draws, {name: bits})
        low, high = (low, bits) if good else (bits, high)
    if high > _MOST_BITS:
        raise _out_of_reach(name)
    return high


def largest_error(
    h: ArrayLike,
    no: ArrayLike,
    margin: float = 0.02,
    circuit: Circuit | OpticalCircuit | None = None,
    *,
    of: Error | None = None,
    draws: int = 4,
) -> float:
    """The largest programming error that keeps a circuit's mean MSE within a margin of the MMSE.

    Every channel must also be stable. If the rest of `circuit` already exceeds the margin, a
    `ValueError` says so.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    margin : float
        The share by which the mean settled MSE may exceed the mean MMSE.
    circuit : Circuit, OpticalCircuit or None
        The circuit's other settings, without saturation. None is an ideal circuit that stores HᴴH.
    of : "weight_error" | "relative_error" | "coupler_error" | "phase_error" or None
        The setting of the circuit to find. None means "weight_error", or for optics
        "coupler_error".
    draws : int
        The number of seeded draws of the programming errors.

    Returns
    -------
    float
        The error's standard deviation, as the circuit takes it, found to within 1 %.

    Examples
    --------
    >>> from sionna_odemmse import theory
    >>> h = [[1.0, 0.7], [0.3, 0.6]]
    >>> round(theory.largest_error(h, 0.1, margin=0.02), 3)
    0.022
    """
    circuit, low = checked(circuit or Circuit()), _LEAST_ERROR
    name = _setting(of, circuit, Error)
    high = circuits.MAX_ANGLE if isinstance(circuit, OpticalCircuit) else 1.0
    for _ in range(_HALVINGS):
        error = (low * high) ** 0.5
        good = _within(h, no, margin, circuit, draws, {name: error})
        low, high = (error, high) if good else (low, error)
    if low == _LEAST_ERROR:
        raise _out_of_reach(name)
    return low
