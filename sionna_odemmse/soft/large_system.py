"""The SINR of the MMSE estimate from large-system theory and G's entries, in O(n²)."""

from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core.system import System, negligible


class Prediction(NamedTuple):
    sinr: Tensor  # [C, n]
    trusted: Tensor  # [C]: whether G looks like that of a channel with independent entries


def applies(streams: int, antennas: int) -> bool:
    """Whether channels of this size are large enough for the prediction.

    With independent entries, their true SINRs then scatter by at most 20 % around it.
    """
    return streams >= 12 and streams / antennas <= 0.2**2 * (antennas - streams + 1)


def predict(system: System) -> Prediction:
    """Predict each stream's SINR, and whether the channel is of a kind to trust that for.

    SINRᵢ = Gᵢᵢ / (σ²·(1 + Σⱼ |ρᵢⱼ|²·Gⱼⱼ/(σ² + z·Gⱼⱼ))), with ρ the columns' correlation.

    This is the Tse–Hanly equation for the efficiency z, with each stream's measured |ρᵢⱼ|² in
    place of their mean 1/m. It is exact for orthogonal columns.
    """
    n, m, power = system.streams, system.antennas, system.power
    noise = ops.maximum(system.noise, ops.epsilon(power) ** 2)[:, None]
    share = (n - 1) / (n * m)
    # Newton's method on a concave function, from the left, so it cannot overshoot.
    z = ops.zeros_like(noise) + max(1 - n * share, 1e-6)
    for _ in range(3):
        load = power / (noise + z * power)
        excess = z + share * z * ops.sum(load, -1, keepdims=True) - 1
        z = z - excess / (1 + share * ops.sum(load * (1 - z * load), -1, keepdims=True))

    inverse = ops.keep(system.active, 1 / (power + negligible(power)))
    weights = ops.stack([1 / (noise + z * power), inverse], 1)
    sums = ops.matmul(weights, system.coupling) * inverse[:, None, :]
    sinr = power / (noise * (1 + sums[:, 0]))

    # With independent entries each m·|ρᵢⱼ|² is about exponential with mean 1. Test their mean,
    # for correlation, and each stream's, for near-duplicates, at six and eight deviations.
    active = ops.maximum(ops.sum(ops.cast(system.active, power.dtype), -1), 2)
    relative = sums[:, 1] * m / (active[:, None] - 1)
    pairs = active * (active - 1) / 2
    trusted = (ops.sum(relative, -1) / active < 1 + 6 * ops.rsqrt(pairs)) & (
        ops.max(relative, -1) < 1 + 8 * ops.rsqrt(active - 1)
    )
    return Prediction(sinr, trusted)
