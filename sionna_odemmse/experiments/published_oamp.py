"""The paper's baseline: OAMP for QPSK as Ma and Ping published it, in *Orthogonal AMP* (2017).

It has one error variance for all streams, no damping and no mixture, unlike `OAMPDetector`.
"""

import numpy as np

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
_LEAST_VARIANCE = 1e-9


def qpsk_mmse(tau2: np.ndarray) -> np.ndarray:
    """The posterior variance of a QPSK symbol in complex noise of the variance τ², on average."""
    snr = 1 / tau2[..., None]
    return 1 - np.tanh(snr + np.sqrt(snr) * _NODES) @ _WEIGHTS / _WEIGHTS.sum()


def trajectory(y: np.ndarray, h: np.ndarray, no: float, steps: int) -> np.ndarray:
    """The posterior mean [steps + 1, batch, n] after each iteration, from y and h [batch, m, n]."""
    (m, n), h_h = h.shape[-2:], h.conj().swapaxes(1, 2)
    gram, identity = h_h @ h, np.eye(n)

    def mean_diagonal(a: np.ndarray) -> np.ndarray:
        return np.einsum("bii->b", a).real[:, None, None] / n

    def mean_square(a: np.ndarray) -> np.ndarray:
        return np.sum(np.abs(a) ** 2, (1, 2), keepdims=True) / n

    s = np.zeros((len(h), n, 1), complex)
    means = [s]
    for _ in range(steps):
        residual = y[..., None] - h @ s
        v2 = np.maximum((mean_square(residual) - m * no / n) / mean_diagonal(gram), _LEAST_VARIANCE)
        # The de-correlated LMMSE step, and the variance of its error.
        w = np.linalg.solve(gram + no / v2 * identity, h_h)
        w /= mean_diagonal(w @ h)
        r = s + w @ residual
        tau2 = mean_square(identity - w @ h) * v2 + mean_square(w) * no
        # The posterior mean, and its divergence-free form.
        mean = (np.tanh(2**0.5 * r.real / tau2) + 1j * np.tanh(2**0.5 * r.imag / tau2)) / 2**0.5
        divergence = qpsk_mmse(tau2) / tau2
        s = (mean - divergence * r) / (1 - divergence)
        means.append(mean)
    return np.array(means)[..., 0]
