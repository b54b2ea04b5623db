"""Guards against rounding, for nearly singular channels and for powers that lie far apart.

An entry of G is exact to within rounding of its own two streams' powers. So a strong stream need
not spoil a weak one, as long as no guard and no decomposition measures both by the strong one.
"""

import math
from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..utils.numerics import GRADED, RESOLUTION, SPOILT_NOISE, SPOILT_POWER, margin
from .system import System, negligible, raised


def reference_power(system: System, eta: Tensor) -> Tensor:
    """The largest power [C] whose rounding could make G + ηI singular, and so needs a guard.

    That is the weakest stream's if the strong ones can be told apart despite their own rounding.
    Otherwise it is the strongest stream's.
    """
    (weakest, strongest), rounding, graded = system.extremes, system.rounding, system.graded

    def if_separable() -> Tensor:
        """The weakest's where G + ηI stays definite against the strong streams' rounding."""
        low = ops.maximum(weakest, ops.epsilon(eta) * strongest)
        least = ops.maximum(ops.stop_gradient(eta), rounding * low + negligible(low))[:, None]
        error = rounding * ops.stop_gradient(system.power)
        shift = ops.to_complex(ops.diag(ops.where(error > least, -2 * error, least)))
        factor = ops.cholesky(ops.stop_gradient(system.gram) + shift)
        return ops.where(graded & ops.all(ops.real(ops.diagonal(factor)) > 0, -1), low, strongest)

    return ops.rarely(graded, if_separable, lambda: strongest)


def _least_on_meshes(system: System) -> Tensor:
    """The least η [C] that keeps a mode of the gain 0 from rounding to a growing one.

    Meshes leak the strong modes into every stream, by about as much as their G is not Hermitian.
    So a stream's own power no longer bounds the rounding that it meets.
    """
    gram = ops.stop_gradient(system.gram)
    leak = ops.max(ops.abs(gram - ops.adjoint(gram)), [-2, -1])
    return system.rounding * leak + RESOLUTION * system.streams * ops.sum(system.power, -1)


def loading(system: System, eta: Tensor) -> Tensor:
    """Each stream's loading [C, n]: η [C], raised where G + ηI could round to a singular matrix."""
    eta = eta if system.hermitian else raised(eta, _least_on_meshes(system))
    power = ops.minimum(system.power, reference_power(system, eta)[:, None])
    return raised(eta[:, None], system.rounding * power + negligible(eta))


class Verdict(NamedTuple):
    """What rounding does to each channel, [C]."""

    delicate: Tensor  # whether it would change the result, which double precision prevents; or None
    imprecise: Tensor  # whether it does so even there, or the inputs themselves lack the digits
    least_eta: Tensor  # that keeps the rounding of a singular G from passing for amplified noise


def judge(system: System, eta: Tensor | None = None) -> Verdict:
    """The verdict on each channel, for a detector that solves with G + ηI. None means η = σ².

    An error δ of an eigenvalue λ changes the filter by δ/(λ + η), and near λ = 0 the variance by
    δ·σ²/η². So δ must stay a margin below λ plus the `ridge`, the lesser of σ² and η²/σ². It also
    adds δ²/λ to the noise, so the margin widens as σ² falls, until δ can spoil no symbol.
    """
    noise = ridge = ops.stop_gradient(system.noise)
    if eta is not None:
        eta = ops.stop_gradient(eta)
        ridge = ops.where(eta < noise, eta * eta / noise, noise)
    epsilon, rounding, strongest = ops.epsilon(noise), system.rounding, system.extremes[1]
    least, usual = system.least_noise, margin(epsilon)
    reach = (usual * rounding + least / SPOILT_NOISE) * strongest
    exposed = reach > ridge

    def closely() -> Verdict:
        power, weakest = ops.stop_gradient(system.power), system.extremes[0]
        wider = usual * reach / (noise + negligible(noise))
        error = rounding * ops.maximum(ops.minimum(wider, 1 / SPOILT_POWER), usual)
        shift = ridge[:, None] + negligible(power) - error[:, None] * power
        factor = ops.cholesky(ops.stop_gradient(system.gram) + ops.to_complex(ops.diag(shift)))
        singular = exposed & ~ops.all(ops.real(ops.diagonal(factor)) > 0, -1)
        if system.prior is not None and system.centred:
            power = power / ops.stop_gradient(ops.mean(system.prior.variance[:, 0], -1))
            weakest = ops.min(ops.keep(system.active, power, math.inf), -1)
        # A linear detector refines its guard away down to ε, of which a bad condition makes more.
        guarded = GRADED * epsilon * strongest
        if system.reference_power is not None:
            guarded = ops.maximum(guarded, system.reference_power)
        added = rounding * guarded + least * strongest
        spoilt = (added > SPOILT_NOISE * noise) & (added > SPOILT_POWER * weakest)
        # No precision holds a noise of exactly 0, which asks for the limit.
        hidden = (noise > least) & ((rounding + least) * strongest > SPOILT_NOISE * noise)
        lost = (spoilt | (singular & hidden)) & (not ops.is_single(noise))
        least_eta = ops.keep(singular, ops.minimum(ops.sqrt(reach * noise), noise))
        return Verdict(singular | spoilt, lost | system.singular_noise, least_eta)

    harmless = Verdict(exposed, system.singular_noise, ops.zeros_like(noise))
    return Verdict(*ops.rarely(exposed, closely, lambda: harmless))
