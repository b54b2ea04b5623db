"""What the experiments share: seeded channels and symbols, and Monte Carlo error curves."""

import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from sionna.phy.mapping import qam
from tqdm import tqdm

from ..backend import ops
from . import ROUND_TRIP_NS

Row = dict[str, Any]
# (y, h) → the iterates [K, batch, n]
Trajectory = Callable[[np.ndarray, np.ndarray], Any]

MODULATIONS = {"QPSK": 2, "16-QAM": 4, "64-QAM": 6}


class Outcome(NamedTuple):
    figure: Figure
    rows: list[Row]
    findings: list[str]


class Errors(NamedTuple):
    """A method's measured errors at each of its iterates, each [K]."""

    mse: np.ndarray
    deviation: np.ndarray  # of one trial's squared error
    standard_error: np.ndarray  # of `mse`
    ser: np.ndarray


def rows_of(labels: Row, **columns: Any) -> list[Row]:
    """One row for each entry of the columns, in which a scalar is repeated."""
    entries = zip(*(x.tolist() for x in np.broadcast_arrays(*columns.values())), strict=True)
    return [labels | dict(zip(columns, entry, strict=True)) for entry in entries]


def condition(h: np.ndarray) -> np.ndarray:
    """The condition number of HᴴH, which is the paper's κ."""
    return np.linalg.cond(h) ** 2


class Run:
    """One run of one experiment, whose samples do not depend on which others run."""

    def __init__(
        self, name: str, full: bool, seed: int, progress: bool, round_trip_ns: float = ROUND_TRIP_NS
    ) -> None:
        self.round_trip_ns = round_trip_ns
        self.full, self._name, self._progress = full, name, progress
        self.rng = np.random.default_rng([seed, zlib.crc32(name.encode())])

    def steps(self, items: Iterable[Any], label: str) -> Iterable[Any]:
        return tqdm(items, f"{self._name}: {label}", leave=False, disable=not self._progress)

    def gaussian(self, *shape: int) -> np.ndarray:
        return (self.rng.standard_normal(shape) + 1j * self.rng.standard_normal(shape)) / np.sqrt(2)

    def channels_within(self, count: int, n: int, m: int, low: float, high: float) -> np.ndarray:
        """Draw Rayleigh channels whose condition number κ is in a range."""
        found = np.empty((0, m, n), complex)
        while len(found) < count:
            drawn = self.gaussian(200, m, n)
            kappa = condition(drawn)
            found = np.concatenate([found, drawn[(low <= kappa) & (kappa <= high)]])
        return found[:count]

    def channel_like(self, n: int, m: int, kappa: float) -> np.ndarray:
        """A stand-in for one of the paper's unpublished channels, with κ within 1 %."""
        return self.channels_within(1, n, m, 0.99 * kappa, 1.01 * kappa)[0]

    def transmit(self, h: np.ndarray, no: float, bits: int, batch: int) -> tuple[np.ndarray, ...]:
        """Draw QAM symbols, and return them with the vectors that are received."""
        x = self.rng.choice(qam(bits, precision="double"), (batch, h.shape[-1]))
        return x, (h @ x[..., None])[..., 0] + np.sqrt(no) * self.gaussian(batch, h.shape[-2])

    def measure(
        self,
        methods: Mapping[str, Trajectory],
        channel: Callable[[int], np.ndarray],
        no: float,
        modulation: str,
        trials: int,
        batch: int = 1000,
    ) -> dict[str, Errors]:
        """Measure the errors of all methods on the same samples, a batch at a time.

        `channel(size)` draws H.
        """
        bits = MODULATIONS[modulation]
        half_gap = np.abs(qam(bits, precision="double").real).min()
        edge = (2 ** (bits // 2) - 1) * half_gap
        sums: dict[str, Any] = dict.fromkeys(methods, 0.0)
        for done in self.steps(range(0, trials, batch), f"{trials} trials"):
            size = min(batch, trials - done)
            h = channel(size)
            x, y = self.transmit(h, no, bits, size)
            for name, method in methods.items():
                states = ops.to_numpy(method(y, h))
                squared = np.sum(np.abs(states - x) ** 2, -1)
                right = np.logical_and(
                    *(
                        np.abs(np.clip(p(states), -edge, edge) - p(x)) < half_gap
                        for p in (np.real, np.imag)
                    )
                )
                sums[name] += np.sum([squared, squared**2, 1 - right.mean(-1)], -1)
        return {name: _errors(total / trials, trials) for name, total in sums.items()}


def _errors(means: np.ndarray, trials: int) -> Errors:
    mse, square, ser = means
    deviation = np.sqrt(np.maximum(square - mse**2, 0) * trials / (trials - 1))
    return Errors(mse, deviation, deviation / np.sqrt(trials), ser)
