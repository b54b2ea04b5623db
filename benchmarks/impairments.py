"""Transmissions that break a detector's model as a real receiver does, for benchmarks and tests."""

import functools
from collections.abc import Callable

import numpy as np

from .samples import Samples, gaussian

# (samples that meet the model, their white noise's variance, a generator) → what a receiver has
Impairment = Callable[[Samples, float, np.random.Generator], Samples]


def _signal(data: Samples) -> np.ndarray:
    return (data.h @ data.x[..., None])[..., 0]


def stated(data: Samples, no: float, rng: np.random.Generator, factor: float) -> Samples:
    """The noise is stated as `factor` times what it is."""
    return data._replace(s=factor * data.s)


def estimation_error(data: Samples, no: float, rng: np.random.Generator) -> Samples:
    """Nearly all of the noise is an error of the channel estimate, which `s` leaves out."""
    error = gaussian(rng, *data.h.shape) * np.sqrt(0.99 * no / data.h.shape[-1])
    noise = 0.1 * (data.y - _signal(data))
    return data._replace(y=_signal(data._replace(h=data.h + error)) + noise, s=0.01 * data.s)


def interferer(
    data: Samples, no: float, rng: np.random.Generator, decibels: float, snapshots: float
) -> Samples:
    """A Gaussian source from a random direction, this far above the noise.

    `s` is estimated from `snapshots` for each antenna. With none, it leaves the source out.
    """
    count, m = data.y.shape
    direction = gaussian(rng, count, m, 1) * np.sqrt(no * 10 ** (decibels / 10))
    s = data.s
    if snapshots == np.inf:
        s = s + direction @ direction.conj().swapaxes(1, 2)
    elif length := int(snapshots * m):
        heard = direction * gaussian(rng, count, 1, length)
        heard = heard + np.sqrt(no) * gaussian(rng, count, m, length)
        s = heard @ heard.conj().swapaxes(1, 2) / length
    return data._replace(y=data.y + direction[..., 0] * gaussian(rng, count, 1), s=s)


def phase_error(data: Samples, no: float, rng: np.random.Generator) -> Samples:
    """Each user's oscillator has drifted by 5° in the mean square since the pilots."""
    turn = np.exp(1j * np.radians(5) * rng.standard_normal(data.x.shape))
    return data._replace(y=data.y + _signal(data._replace(x=data.x * (turn - 1))))


def clipping(data: Samples, no: float, rng: np.random.Generator) -> Samples:
    """The converters saturate at two standard deviations."""
    limit = 2 * data.y.real.std()
    return data._replace(y=data.y.real.clip(-limit, limit) + 1j * data.y.imag.clip(-limit, limit))


def strong_users(
    data: Samples, no: float, rng: np.random.Generator, decibels: float, users: int = 1
) -> Samples:
    """So many `users`, others in each sample, arrive this much stronger."""
    chosen = rng.permuted(np.tile(np.arange(data.x.shape[1]) < users, (len(data.x), 1)), axis=1)
    raised = data._replace(h=data.h * np.where(chosen, 10 ** (decibels / 20), 1)[:, None])
    return raised._replace(y=data.y - _signal(data) + _signal(raised))


def masked_antennas(
    data: Samples, no: float, rng: np.random.Generator, variance: float, antennas: int = 1
) -> Samples:
    """The first `antennas` deliver nonsense, and `s` gives them this variance."""
    y, s = data.y.copy(), data.s.copy()
    y[:, :antennas] = 3 * gaussian(rng, len(y), antennas)
    s[..., range(antennas), range(antennas)] = variance
    return data._replace(y=y, s=s)


IMPAIRMENTS: dict[str, Impairment] = {
    "none": functools.partial(stated, factor=1),
    "noise stated 6 dB too low": functools.partial(stated, factor=0.25),
    "noise stated 40 dB too low": functools.partial(stated, factor=1e-4),
    "noise stated 10 dB too high": functools.partial(stated, factor=10),
    "estimation error, not in s": estimation_error,
    "interferer 3 dB up, not in s": functools.partial(interferer, decibels=3, snapshots=0),
    "sample covariance": functools.partial(interferer, decibels=10, snapshots=2),
    "phase error of 5°": phase_error,
    "clipping": clipping,
    "one user 80 dB up": functools.partial(strong_users, decibels=80),
    "one antenna masked": functools.partial(masked_antennas, variance=1e9),
    "jammer 60 dB up, in s": functools.partial(interferer, decibels=60, snapshots=np.inf),
}


def impaired(data: Samples, impairment: Impairment, dtype: type = np.complex64) -> Samples:
    """From double-precision samples in white noise. The result has an `s` for each sample."""
    found = impairment(data, float(data.s[0, 0].real), np.random.default_rng(7))
    s = np.broadcast_to(found.s, (*found.y.shape, found.y.shape[-1]))
    return found._replace(y=found.y.astype(dtype), h=found.h.astype(dtype), s=s.astype(dtype))
