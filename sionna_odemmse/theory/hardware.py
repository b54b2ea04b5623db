"""The MSE of an imperfect circuit without saturation, and how good its hardware must be.

For a stored matrix the MSE is exact. Random errors enter as the mean of that over `draws` seeded
draws, in pairs of opposite sign, which cancels their first-order effect.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import schedules
from ..circuit import CONVERTER_RANGE, Circuit, can_be_unstable, checked, is_random, step
from ..schedules import Schedule
from ..utils import checks
from .continuous import Flow
from .modes import Modes, checked_channel, ratio

_MOST_BITS = 24
_LEAST_ERROR, _HALVINGS = 1e-7, 11  # which find an error to 1 %


class _Loop(NamedTuple):
    """dx/dt = `signal`·s + noise of the covariance `noise` − (`gram` + η)·x."""

    gram: np.ndarray
    signal: np.ndarray
    noise: np.ndarray


def _adjoint(x: np.ndarray) -> np.ndarray:
    return x.conj().swapaxes(-1, -2)


def _programmed(matrix: np.ndarray, circuit: Circuit, draws: int) -> Iterator[np.ndarray]:
    parts = np.stack([matrix.real, matrix.imag])
    full_scale = np.abs(parts).max((0, -2, -1))[..., None, None]
    if circuit.weight_bits is not None:
        size = step(full_scale, circuit.weight_bits)
        parts = size * np.round(ratio(parts, size, 0.0))
    rng = np.random.default_rng(0)
    for k in range(checks.integer("draws", draws) if is_random(circuit) else 1):
        if k % 2 == 0:
            relative, added = rng.standard_normal((2, *parts.shape))
            error = (
                parts * circuit.relative_error * relative
                + full_scale * circuit.weight_error * added
            )
        real, imag = parts + (-1) ** k * error
        yield real + 1j * imag


def _rounding(power: np.ndarray, bits: int | None) -> np.ndarray:
    """The variance [...] that a converter adds to signals of the powers [..., size]."""
    full_scale = CONVERTER_RANGE * np.sqrt(power.max(-1) / 2)
    return 0 * full_scale if bits is None else step(full_scale, bits) ** 2 / 6


def _loops(h: ArrayLike, modes: Modes, circuit: Circuit, draws: int) -> Iterator[_Loop]:
    if checked(circuit).saturation is not None:
        raise ValueError(
            "`circuit` has `saturation`, which has no closed form. Simulate the layer."
        )
    h, no = checked_channel(h), modes.no[..., :1]
    h = np.broadcast_to(h, (*no.shape[:-1], *h.shape[-2:]))
    if circuit.stores == "channel":
        added = _rounding(np.sum(np.abs(h) ** 2, -1) + no, circuit.input_bits)[..., None]
        for held in _programmed(h, circuit, draws):
            gram = _adjoint(held) @ held
            yield _Loop(gram, _adjoint(held) @ h, (no + added)[..., None] * gram)
        return
    gram, identity = _adjoint(h) @ h, np.eye(h.shape[-1])
    power = np.sum(np.abs(gram) ** 2, -1) + no * np.diagonal(gram, 0, -2, -1).real
    noise = no[..., None] * gram + _rounding(power, circuit.input_bits)[..., None, None] * identity
    for held in _programmed(gram, circuit, draws):
        half = np.triu(held) - held * identity / 2
        yield _Loop(half + _adjoint(half), gram, noise)


def _mse(
    loop: _Loop, vectors: np.ndarray, gain: np.ndarray, gathered: np.ndarray, bits: int | None
) -> np.ndarray:
    p = (vectors * gain[..., None, :]) @ _adjoint(vectors)
    response = p @ loop.signal
    noise = np.sum((p @ loop.noise) * p.conj(), -1).real + np.sum(
        np.abs(vectors) ** 2 * gathered[..., None, :], -1
    )
    added = _rounding(np.sum(np.abs(response) ** 2, -1) + noise, bits)
    bias = np.sum(np.abs(response - np.eye(gain.shape[-1])) ** 2, (-2, -1))
    return bias + noise.sum(-1) + gain.shape[-1] * added


def circuit_mse(
    h: ArrayLike,
    no: ArrayLike,
    t: ArrayLike | None,
    circuit: Circuit,
    eta: ArrayLike | None = None,
    *,
    schedule: Schedule | None = None,
    init: str = "matched_filter",
    analog_noise: float = 0.0,
    draws: int = 64,
) -> np.ndarray:
    """The MSE of an ODE layer with this circuit at time t, or with None, once it has settled.

    The settled MSE is infinite where a draw is unstable.
    """
    if schedule is not None and eta is not None:
        raise ValueError("Give `eta` or `schedule`, but not both: a schedule sets η(t).")
    modes, found = Modes.of(h, no, eta), []
    ideal = Flow.of(modes, schedule, init, analog_noise)
    times = None if t is None else checks.non_negative_array("t", t)
    if times is not None and (times.ndim > 1 or times.size == 0):
        raise ValueError(
            f"`t` must be None, a time or a list of them, but has shape {times.shape}."
        )
    for loop in _loops(h, modes, circuit, draws):
        values, vectors = np.linalg.eigh(loop.gram)
        values = values if can_be_unstable(circuit) else np.maximum(values, 0)
        flow = replace(ideal, modes=modes._replace(values=values))
        if times is None:
            rate = flow.modes.rate + schedules.final_excess(schedule)
            gain = ratio(1.0, rate, 0.0)
            mse = _mse(loop, vectors, gain, analog_noise * gain / 2, circuit.output_bits)
            found.append(np.where(rate.min(-1) >= 0, mse, np.inf))
        else:
            each = [
                _mse(loop, vectors, flow.gain(x), flow.gathered(x), circuit.output_bits)
                for x in times.ravel()
            ]
            found.append(np.stack(each, -1) if times.ndim else each[0])
    return np.mean(found, 0)


def unstable_share(
    h: ArrayLike, no: ArrayLike, circuit: Circuit, eta: ArrayLike | None = None, *, draws: int = 64
) -> float:
    """The share of the channels, and draws, on which the loop has a growing mode."""
    modes, circuit = Modes.of(h, no, eta), replace(checked(circuit), saturation=None)
    if not can_be_unstable(circuit):
        return 0.0
    lowest = (np.linalg.eigvalsh(loop.gram)[..., 0] for loop in _loops(h, modes, circuit, draws))
    return float(np.mean([x + modes.eta[..., 0] < 0 for x in lowest]))


def _within(h: ArrayLike, no: ArrayLike, margin: float, circuit: Circuit, draws: int) -> bool:
    goal = (1 + checks.positive("margin", margin)) * np.mean(Modes.of(h, no).mmse())
    return bool(np.mean(circuit_mse(h, no, None, circuit, draws=draws)) <= goal)


def _with(circuit: Circuit, name: str, value: Any) -> Circuit:
    return replace(circuit, **{name: value})


def _out_of_reach(name: str) -> ValueError:
    return ValueError(
        f"No `{name}` stays within `margin`: the rest of `circuit` already exceeds it. Improve "
        "that, or widen `margin`."
    )


def fewest_bits(
    h: ArrayLike,
    no: ArrayLike,
    margin: float = 0.02,
    circuit: Circuit | None = None,
    *,
    of: str = "weight_bits",
    draws: int = 4,
) -> int:
    """The fewest bits at which no channel is unstable, and the mean settled MSE is within `margin`.

    The margin is relative to the mean MMSE. `circuit` gives the other settings.
    """
    checks.choice("of", of, ("weight_bits", "input_bits", "output_bits"))
    circuit, low, high = checked(circuit or Circuit()), 1, _MOST_BITS + 1
    while high - low > 1:
        bits = (low + high) // 2
        good = _within(h, no, margin, _with(circuit, of, bits), draws)
        low, high = (low, bits) if good else (bits, high)
    if high > _MOST_BITS:
        raise _out_of_reach(of)
    return high


def largest_error(
    h: ArrayLike,
    no: ArrayLike,
    margin: float = 0.02,
    circuit: Circuit | None = None,
    *,
    of: str = "weight_error",
    draws: int = 4,
) -> float:
    """The same for the largest `weight_error` or `relative_error`, to 1 %."""
    checks.choice("of", of, ("weight_error", "relative_error"))
    circuit, low, high = checked(circuit or Circuit()), _LEAST_ERROR, 1.0
    for _ in range(_HALVINGS):
        error = (low * high) ** 0.5
        good = _within(h, no, margin, _with(circuit, of, error), draws)
        low, high = (error, high) if good else (low, error)
    if low == _LEAST_ERROR:
        raise _out_of_reach(of)
    return low
