"""Seeded transmissions in NumPy, for the benchmarks and the tests."""

from typing import NamedTuple

import numpy as np
from sionna.phy.mapping import qam


class Samples(NamedTuple):
    y: np.ndarray
    h: np.ndarray
    s: np.ndarray
    x: np.ndarray
    points: np.ndarray

    @property
    def inputs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.y, self.h, self.s

    def wrong(self, x_hat: np.ndarray) -> np.ndarray:
        """Where the point nearest to x_hat is not the one sent. NaN is wrong."""
        distance = np.abs(np.asarray(x_hat)[..., None] - self.points)
        return (self.points[distance.argmin(-1)] != self.x) | np.isnan(x_hat)

    def ser(self, x_hat: np.ndarray) -> float:
        return float(self.wrong(x_hat).mean())

    @property
    def bits(self) -> np.ndarray:
        """[..., n, bits per symbol]."""
        order = np.argsort(self.points)
        labels = order[np.searchsorted(self.points[order], self.x)]
        return labels[..., None] >> np.arange(len(self.points).bit_length() - 1)[::-1] & 1

    def llr_ser(self, llr: np.ndarray) -> float:
        return float(1 - np.all((2 * self.bits - 1) * np.asarray(llr) > 0, -1).mean())

    def ber(self, llr: np.ndarray) -> float:
        return float(1 - np.mean((2 * self.bits - 1) * np.asarray(llr) > 0))

    def cross_entropy(self, llr: np.ndarray) -> float:
        """In bits, for each bit sent."""
        return float(np.logaddexp(0, (1 - 2 * self.bits) * np.asarray(llr)).mean() / np.log(2))


def steering(degrees: np.ndarray, m: int) -> np.ndarray:
    """Line-of-sight channels [..., m, n] to a half-wavelength array, from angles [..., n]."""
    return np.exp(1j * np.pi * np.arange(m)[:, None] * np.sin(np.radians(degrees))[..., None, :])


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def correlation_root(rho: float, size: int) -> np.ndarray:
    return np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(size), range(size))))


def channels(
    rng: np.random.Generator, batch: int, n: int, m: int, rho: float = 0, spread_db: float = 0
) -> np.ndarray:
    """Kronecker channels with `rho` at both sides, and stream powers in a new order for each."""
    h = gaussian(rng, batch, m, n)
    if rho:
        h = correlation_root(rho, m) @ h @ correlation_root(rho, n).T
    gains = np.tile(10 ** (-np.linspace(0, spread_db, n) / 20), (batch, 1))
    return h * rng.permuted(gains, axis=1)[:, None, :]


def with_condition(decibels: float, batch: int, n: int, m: int) -> np.ndarray:
    """Channels of unit power, with modes in random directions that fall evenly by this much."""
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(gaussian(rng, batch, size, n))[0] for size in (m, n))
    h = left * 10 ** (-np.linspace(0, decibels, n) / 20) @ right
    return h / np.sqrt(np.mean(np.abs(h) ** 2))


def scenario(kind: str, batch: int, n: int, m: int, seed: int = 1) -> np.ndarray:
    """Channels by name. A number is the angle in degrees between two users in line of sight."""
    rng = np.random.default_rng(seed)
    if kind in ("Rayleigh", "Kronecker"):
        return channels(rng, batch, n, m, 0.7 * (kind == "Kronecker"))
    if kind == "UMi":
        from .uplink import umi_channels

        return umi_channels(batch, n, m)
    if kind not in ("line of sight", "Rician"):
        return steering(np.tile([0, float(kind), 30, -40][:n], (batch, 1)), m)
    direct = steering(rng.uniform(-60, 60, (batch, n)), m) * np.exp(7j * rng.random((batch, 1, n)))
    return direct if kind != "Rician" else (10**0.5 * direct + gaussian(rng, batch, m, n)) / 11**0.5


def draw(
    n: int,
    m: int,
    batch: int,
    no: float,
    *,
    bits: int = 4,
    rho: float = 0,
    spread_db: float = 0,
    noise: str = "white",
    gain: float = 1,
    h: np.ndarray | None = None,
    seed: int = 0,
    dtype: type = np.complex64,
) -> Samples:
    """`noise` is "white" or "coloured" with one `s`, or "diagonal" or "full" with one for each."""
    rng = np.random.default_rng(seed)
    h = gain * (channels(rng, batch, n, m, rho, spread_db) if h is None else h)
    points = qam(bits, precision="double")
    x, w = rng.choice(points, (batch, n)), gaussian(rng, batch, m)
    if noise == "diagonal":
        variances = no * rng.uniform(0.8, 1.2, (batch, m))
        w, s = w * np.sqrt(variances), variances[..., None] * np.eye(m)
    elif noise == "full":  # a fifth of the power is an interferer
        a = gaussian(rng, batch, m)
        w = np.sqrt(0.8 * no) * w + np.sqrt(0.2 * no) * a * gaussian(rng, batch, 1)
        s = no * (0.8 * np.eye(m) + 0.2 * a[:, :, None] * a[:, None, :].conj())
    else:
        turn = np.exp(0.7j * np.arange(m))[:, None] if noise == "coloured" else 1
        root = np.sqrt(no) * turn * correlation_root(0.6 * (noise == "coloured"), m)
        w, s = w @ root.T, root @ root.conj().T
    y = (h @ x[..., None])[..., 0] + w
    return Samples(y.astype(dtype), h.astype(dtype), s.astype(dtype), x, points)


def noise_for(
    ser: float, n: int, m: int, bits: int = 4, h: np.ndarray | None = None, **channel: float
) -> float:
    """The white noise variance at which LMMSE has about this SER, by the Gaussian error formula."""
    from scipy import optimize, special

    if h is None:
        h = channels(np.random.default_rng(1), max(4000 // n**2, 3) * 4, n, m, **channel)
    values, vectors = np.linalg.eigh(h.conj().swapaxes(1, 2) @ h)
    values = np.maximum(values, 0)

    def excess(log_no: float) -> float:
        no = np.exp(log_no)
        sinr = 1 / (np.abs(vectors) ** 2 @ (no / (values + no))[..., None]) - 1
        axis = (1 - 2 ** (-bits / 2)) * special.erfc(np.sqrt(1.5 * sinr / (2**bits - 1)))
        return float(np.mean(1 - (1 - axis) ** 2) - ser)

    return float(np.exp(optimize.brentq(excess, -40, 10, xtol=1e-3)))
