"""Approximate message passing."""

from collections.abc import Generator
from numbers import Real
from typing import Any

from sionna_odemmse import Cost, Detector, WhitenedSystem, ops


class AMPDetector(Detector):
    """Approximate message passing on HᴴH, known as LAMA, with no inverse or decomposition.

    It is the method of C. Jeon, O. Castañeda and C. Studer, *A 354 Mb/s 0.37 mm² 151 mW 32-User
    256-QAM Near-MAP Soft-Input Soft-Output Massive MU-MIMO Data Detector in 28nm CMOS*. It assumes
    a large channel with independent entries, and on any other it is far too sure of itself. Its raw
    estimate is the posterior mean that a step begins with.

    Parameters
    ----------
    {shared_arguments}
    num_iter : int
        The number of steps.
    damping : float
        The share of each new variance against the old one, above 0 and at most 1.
    {call}
    {equalized}

    Examples
    --------
    {samples}
    >>> from sionna_odemmse.baselines import AMPDetector
    >>> tuple(AMPDetector("bit", "app", "qam", 4)(y, h, 0.1).shape)
    (100, 4, 4)
    """

    def __init__(self, *args: Any, num_iter: int = 10, damping: float = 0.5, **kwargs: Any) -> None:
        super().__init__(*args, num_iter=num_iter, **kwargs)
        if self.constellation is None:
            raise ValueError("AMP needs `num_bits_per_symbol` or `constellation`, but got neither.")
        if not (isinstance(damping, Real) and 0 < damping <= 1):
            raise ValueError(f"`damping` must be above 0 and at most 1, but got {damping!r}.")
        self.damping: float = float(damping)

    def detect(self, system: WhitenedSystem) -> Generator[Any, None, tuple[Any, Any]]:
        b, no, points, share = system.matched, system.no[:, None, None], system.points, self.damping
        # The small addition keeps a silent stream from 0/0.
        power = ops.real(ops.diagonal(system.gram))[:, None] + ops.epsilon(no) * no
        antennas = system.h.shape[1]

        mean, z = ops.zeros_like(b), ops.times(b, 1 / power)
        interference = ops.sum(power, -1, keepdims=True) / antennas
        tau = (interference + no) / power
        yield mean
        for _ in range(self.num_iter):
            chances = ops.exp(ops.log_softmax(-ops.abs2(z[..., None] - points) / tau[..., None]))
            new_mean = ops.sum(ops.times(points, chances), -1)
            variance = ops.sum(chances * ops.abs2(points - new_mean[..., None]), -1)
            left = ops.sum(power * variance, -1, keepdims=True) / antennas
            left = share * left + (1 - share) * interference
            onsager = ops.times(z - mean, left / (interference + no))
            residual = b - ops.matmul(new_mean, ops.swap(system.gram))
            mean, interference = new_mean, left
            z = mean + ops.times(residual, 1 / power) + onsager
            tau = share * (interference + no) / power + (1 - share) * tau
            yield mean
        return z, tau

    def own_cost(self, n: int, m: int, num_iter: float) -> Cost:
        points: Any = self.constellation
        kind, bits = points.constellation_type, points.num_bits_per_symbol
        axes = 2 if kind == "qam" else 1  # Hardware takes one axis of QAM or PAM at a time.
        denoiser = 6 * 2**bits + 6 if kind == "custom" else axes * (4 * 2 ** (bits // axes) + 3) + 1
        step = 4 * n * n + (denoiser + 7) * n + 5
        return Cost(2 * n * n * m + 2 * n, 4 * n * m + 2 * n + num_iter * step)
