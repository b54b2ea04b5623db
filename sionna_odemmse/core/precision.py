"""Guards against rounding, for streams whose powers lie far apart.

An entry of G is exact to within rounding of its own two streams' powers. So a strong stream need
not spoil a weak one, as long as no guard and no decomposition measures both by the strong one.
"""

import math

from ..backend import ops
from ..backend.ops import Tensor
from ..utils.numerics import RESOLUTION, SPOILT_NOISE, SPOILT_POWER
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


def is_imprecise(system: System) -> Tensor:
    """Whether rounding spoils a stream or has hidden the noise in the covariance, [C]."""
    weakest, strongest = system.extremes
    if system.prior is not None and system.centred:
        power = system.power / ops.mean(system.prior.variance[:, 0], -1)
        weakest = ops.min(ops.keep(system.active, power, math.inf), -1)
    reference, share = system.reference_power, system.rounding
    if reference is None:  # a linear detector, which refines its guard away down to ε
        reference, share = strongest, share * ops.epsilon(strongest)
    reaches_noise = share / SPOILT_NOISE * reference > system.noise
    reaches_stream = share / SPOILT_POWER * reference > weakest
    return (reaches_noise & reaches_stream) | system.singular_noise
