"""The normal equations G = HᴴH and b = Hᴴy of a call's y, h and noise."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..utils import numerics
from .alphabet import Alphabet, Prior
from .batch import Layout, batch_of, broadcast
from .noise import limit_quiet_antennas, whiten
from .widening import input_epsilon

Draw = Callable[[str, list], Tensor]  # what they are for, and a shape → samples of CN(0, 1)
_OF_CHANNEL = ("gram", "power", "noise", "scale", "channel", "singular_noise", "reference_power")


@dataclass(frozen=True)
class System:
    """The whitened normal equations of C channels with K received vectors each.

    Everything is divided by `scale`, the larger of σ² and G's largest entry, so that no path loss
    can make a square underflow. Vectors are rows. An invalid sample is replaced by a harmless one,
    which neither stalls a loop nor upsets a decomposition, and is marked in `valid`.
    """

    gram: Tensor  # [C, n, n]
    power: Tensor  # [C, n], the diagonal of gram
    matched: Tensor  # [C, K, n], b
    noise: Tensor  # [C], σ²
    scale: Tensor  # [C]
    valid: Tensor  # [C, K]
    layout: Layout
    channel: Tensor  # [C, m, n], the whitened H, not divided by anything
    received: Tensor  # [C, K, m], the whitened y, likewise
    singular_noise: Tensor  # [C]: whether rounding hides the noise beside an interferer
    definite: bool = True  # whether G is sure to have no negative eigenvalue
    hermitian: bool = True  # which G is not, once meshes of interferometers hold it
    prior: Prior | None = None  # [C, K, n, ...]
    centred: bool = False
    reference_power: Tensor = None  # [C], only for a nonlinear detector; see `precision`
    least_eta: Tensor = None  # [C], only for a linear one that settles, likewise
    imprecise: Tensor = None  # [C]: whether the inputs' precision is too low, likewise
    alphabet: Alphabet | None = None  # the layer's constellation, if the call needs it
    extras: Mapping[str, Tensor] = field(default_factory=dict)  # a layer's weights or random draws

    @property
    def antennas(self) -> int:
        return int(self.channel.shape[-2])

    @property
    def streams(self) -> int:
        return int(self.gram.shape[-1])

    @property
    def all_true(self) -> Tensor:
        """A mask [C] that is True for every channel."""
        return ops.ones_like(self.scale, ops.boolean)

    @ops.remembered
    def active(self) -> Tensor:
        """A mask [C, n] of the streams that arrive at the receiver. The others are silent."""
        return ops.usual(self.power > negligible(self.power))

    @ops.remembered
    def extremes(self) -> tuple[Tensor, Tensor]:
        """The powers [C] of the weakest active stream and of the strongest."""
        power = ops.stop_gradient(self.power)
        strongest, weakest = ops.max(power, -1), ops.min(ops.keep(self.active, power, math.inf), -1)
        return ops.minimum(weakest, strongest), strongest

    @ops.remembered
    def graded(self) -> Tensor:
        """Whether the powers lie so far apart that the strongest's rounding harms a stream, [C]."""
        (weakest, strongest), factor = self.extremes, numerics.GRADED
        return (strongest > factor * weakest) & (factor * self.rounding * strongest > self.noise)

    @property
    def coupling(self) -> Tensor:
        """The squared magnitudes [C, n, n] of G, with a zero diagonal."""
        return ops.abs2(self.gram) * ops.off_diagonal(self.streams, self.power.dtype)

    @property
    def rounding(self) -> float:
        """The most that rounding moves an eigenvalue of G, once its diagonal is scaled to 1."""
        return numerics.rounding(ops.epsilon(self.gram), self.streams, self.antennas)

    @property
    def least_noise(self) -> float:
        """The part of `noise` that stands for the rounding of inputs of a lower precision."""
        return _least_noise(self.channel)

    def with_fields(self, **fields: Any) -> "System":
        """A copy that keeps what it has remembered, which must not depend on these fields."""
        twin = copy.copy(self)
        vars(twin).update(fields)
        return twin

    def prior_or_uniform(self, alphabet: Alphabet) -> Prior:
        """The call's prior, or else the one [C, 1, n, ...] of equally likely points."""
        if self.prior is not None:
            return self.prior
        return alphabet.prior(ops.stack([ops.zeros_like(self.power[:, None])] * alphabet.bits, -1))

    def gradient(self, x: Tensor) -> Tensor:
        """The matched filter's output Hᴴ(y − Hx) [C, K, n] for the residual of an estimate x."""
        return self.matched - ops.matmul(x, self.gram, transpose_b=True)

    def misfit(self, x: Tensor) -> Tensor:
        """The squared residual ‖y − Hx‖² [C, K] of an estimate x.

        It is found from y and H. From G and b, it would cancel to nothing beside a strong stream.
        """
        residual = self.received - ops.matmul(x, self.channel, transpose_b=True)
        return ops.sum(ops.abs2(residual), -1) / self.scale[:, None]

    def vectors(self, numbers: Tensor) -> "System":
        """The system of the vectors with these numbers c·K + k, each on a channel of its own."""
        channels, count = ops.dims(self.valid)

        def of_channel(x: Tensor) -> Tensor:
            return ops.gather(x, numbers // count)

        def of_vector(x: Tensor) -> Tensor:
            return ops.gather(ops.reshape(x, [channels * count, 1, *x.shape[2:]]), numbers)

        return replace(
            self,
            **{name: of_channel(getattr(self, name)) for name in _OF_CHANNEL},
            **{name: of_vector(getattr(self, name)) for name in ("matched", "valid", "received")},
            prior=None if self.prior is None else Prior(*map(of_vector, self.prior)),
            layout=Layout(ops.dims(numbers), []),
        )


class Detection(NamedTuple):
    """What a detector finds. An axis of size 1 stands for all K vectors of a channel."""

    x_hat: Tensor  # [C, K, n]
    no_eff: Tensor  # [C, K or 1, n]
    estimate: Tensor  # [C, K, n], biased
    iterations: Tensor  # [C, K or 1]
    converged: Tensor  # [C, K or 1]
    stable: Tensor  # [C]
    logits: Tensor | None = None  # [C, K, n, groups, size], where x_hat and no_eff do not say all


def raised(eta: Tensor, floor: Tensor) -> Tensor:
    """The larger of η and a floor, with the gradient of η.

    The floor only guards against rounding, and so has no say in a gradient.
    """
    larger = ops.stop_gradient(ops.maximum(eta, floor))
    return ops.straight_through(larger, eta) if ops.differentiated([eta]) else larger


def negligible(like: Tensor) -> float:
    """A relative power that counts as none, and whose reciprocal is still safe to compute with."""
    return numerics.negligible(input_epsilon(like))


def _least_noise(h: Tensor) -> float:
    return numerics.least_noise(input_epsilon(h), ops.epsilon(h), h.shape[-1], h.shape[-2])


def normal_equations(y: Tensor, h: Tensor, noise: Tensor) -> System:
    """Whiten and correlate y [..., m] and h [..., m, n], whose batch shapes broadcast."""
    y, h, variance, diagonal, singular = whiten(y, h, noise)
    layout = Layout(broadcast(batch_of(h, 2), batch_of(variance, 0)), batch_of(y, 1))
    y, h, variance = layout.fold(y), layout.fold_channels(h, 2), layout.fold_channels(variance, 0)
    if diagonal is None:
        singular = ops.zeros_like(variance, ops.boolean)
    else:
        y, h = limit_quiet_antennas(y, h, variance, layout.fold_channels(diagonal, 1))
        singular = layout.fold_channels(singular, 0)
    gram, matched = ops.gram(h), ops.conj(ops.matmul(ops.conj(y), h))
    power, energy = ops.real(ops.diagonal(gram)), ops.sum(ops.abs2(y), -1)
    finite = ops.usual(ops.is_finite(ops.sum(power, -1) + variance))
    valid = ops.usual(finite[:, None] & ops.is_finite(energy))
    power, variance = ops.keep(finite, power), ops.keep(finite, variance, 1)
    scale = ops.stop_gradient(ops.maximum(ops.max(power, -1), variance))
    inverse = ops.reciprocal(scale)
    usable = ops.usual(inverse < math.inf)
    scale, inverse = ops.keep(usable, scale, 1), ops.keep(usable, inverse, 1)[:, None, None]
    noise, least = variance / scale, _least_noise(h)
    return System(
        gram=ops.times(ops.keep(finite, gram), inverse),
        power=power / scale[:, None],
        matched=ops.times(ops.keep(valid, matched), inverse),
        noise=noise + least if least else noise,
        scale=scale,
        valid=valid,
        layout=layout,
        channel=ops.keep(finite, h),
        received=ops.keep(valid, y),
        singular_noise=singular,
    )
