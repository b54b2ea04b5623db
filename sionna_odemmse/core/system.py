"""From (y, h, noise) to the normal equations G = HᴴH, b = Hᴴy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from . import ops
from .batch import Layout, batch_of, broadcast
from .noise import Noise, RowMap
from .ops import Tensor
from .products import gram_matrix, matched_filter


@dataclass(frozen=True)
class System:
    """The whitened normal equations of C channels with K received vectors each.

    Everything is divided by `scale`, the larger of σ² and G's largest entry, so that no path loss
    can make a square underflow. Vectors are rows. An invalid sample is replaced by a harmless one,
    which neither stalls a loop nor upsets a decomposition, and is marked in `valid`.
    """

    gram: Tensor  # [C, n, n]
    power: Tensor  # [C, n], the diagonal of gram
    coupling: Tensor  # [C, n, n], |gram|² with a zero diagonal
    matched: Tensor  # [C, K, n], b
    energy: Tensor  # [C, K], ‖y‖²
    noise: Tensor  # [C], σ²
    scale: Tensor  # [C]
    valid: Tensor  # [C, K]
    antennas: int
    layout: Layout
    # Maps unit-variance noise w [P, m] to its share σ·Hᴴw [C, P, n] of b.
    matched_noise: Callable[[Tensor], Tensor]

    @property
    def streams(self) -> int:
        return int(self.gram.shape[-1])

    @property
    def always(self) -> Tensor:
        """[C]: True for every channel."""
        return ops.ones_like(self.scale, ops.boolean)

    @property
    def heard(self) -> Tensor:
        """[C, n]: the streams that reach the receiver at all."""
        return self.power > negligible(self.power)

    @property
    def rounding(self) -> float:
        """How far rounding can move an eigenvalue of G once its diagonal is scaled to 1."""
        growth = math.sqrt(self.streams) * (4 + math.sqrt(self.antennas) / 2)
        return ops.epsilon(self.gram) * growth

    def loading(self, eta: Tensor) -> Tensor:
        """[C, n]: η [C] for each stream, raised where G + ηI could round to a singular matrix."""
        return ops.maximum(eta[:, None], self.rounding * self.power + negligible(eta))


def negligible(like: Tensor) -> float:
    """A relative power that counts as none, and whose reciprocal is still safe to compute with."""
    return 1e-18 if ops.is_single(like) else 1e-60


def normal_equations(y: Tensor, h: Tensor, noise: Noise) -> System:
    """Whiten and correlate y [..., m] and h [..., m, n], whose batch shapes broadcast."""
    layout = Layout(broadcast(batch_of(h, 2), batch_of(noise.variance, 0)), batch_of(y, 1))

    def correlate(rows: Tensor, channel: Tensor) -> Tensor:
        """Hᴴ·row for rows [..., m], with one product for all the rows that share an H."""
        own = Layout(batch_of(channel, 2), batch_of(rows, 1))
        return own.unfold(matched_filter(own.fold(rows), own.fold_channels(channel, 2)))

    def products(whiten: RowMap) -> tuple[Tensor, Tensor, Tensor]:
        received, channel = whiten(y[..., None])[..., 0], whiten(h)
        return (
            layout.fold_channels(gram_matrix(channel), 2),
            layout.fold(correlate(received, channel)),
            layout.fold(ops.sum(ops.abs2(received), -1, keepdims=True))[..., 0],
        )

    gram, matched, energy = noise.whiten(products, batch_of(h, 2))
    power = ops.real(ops.diagonal(gram))
    variance = layout.fold_channels(noise.variance, 0)
    sound = ops.is_finite(ops.sum(power, -1) + variance)
    valid = sound[:, None] & ops.is_finite(energy)
    power, variance = ops.keep(sound, power), ops.keep(sound, variance, 1)
    scale = ops.stop_gradient(ops.maximum(ops.max(power, -1), variance))
    scale = ops.keep(ops.is_finite(1 / scale), scale, 1)

    def matched_noise(w: Tensor) -> Tensor:
        rows = noise.whiten(
            lambda whiten: layout.fold_channels(ops.conj(ops.matmul(ops.conj(w), whiten(h))), 2),
            batch_of(h, 2),
        )
        deviation = ops.sqrt(variance / scale + negligible(scale) ** 2) * ops.rsqrt(scale)
        return ops.times(ops.keep(sound, rows), deviation[:, None, None])

    inverse = 1 / scale[:, None, None]
    gram = ops.times(ops.keep(sound, gram), inverse)
    return System(
        gram=gram,
        coupling=ops.abs2(gram) * (1 - ops.eye(h.shape[-1], dtype=power.dtype)),
        power=power / scale[:, None],
        matched=ops.times(ops.keep(valid, matched), inverse),
        energy=ops.keep(valid, energy) / scale[:, None],
        noise=variance / scale,
        scale=scale,
        valid=valid,
        antennas=h.shape[-2],
        layout=layout,
        matched_noise=matched_noise,
    )
