"""Expectation propagation (Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, 2014).

Each real dimension has a site of its own, so the linear step is solved anew in every iteration.
"""

from ..backend import ops
from ..backend.ops import Tensor
from ..core import cost
from ..core.alphabet import Alphabet, join
from ..core.cost import Cost
from ..core.real_form import flat, pairs, real_matrix, real_rows
from ..core.system import System
from .messages import CONSTANTS, Cavity, MessagePassing, Sites, solve
from .mixture import Belief

# A new site gets the share LEAST_DAMPING + EXTRA_DAMPING·min(old precision / new precision, 1), so
# only one that claims much more than before is held back. The two are empirical. On the cells
# of `python -m benchmarks ep`, a fixed 0.1 lost up to 10 % more codewords than Sionna's EP.
LEAST_DAMPING, EXTRA_DAMPING = 0.04, 0.4
# Below this ratio of the new precision to the old, the share fades to the 0 that a negative one
# gets, so that rounding cannot decide between two results. It is a guard, not a fit.
FADE = 0.1
# The posterior's variance has the floor of Sionna's EP, 1e-6 for each real dimension. It must also
# lie well below τ², or a strong stream would never get a site, and so never be cancelled.
LEAST_VARIANCE, LEAST_VARIANCE_SHARE = 2e-6, 0.02
FIRST_SHARE, LAST_SHARE = 0.5, 0.5  # see `mixture.result`; empirical, and held to the same cells


class EP(MessagePassing):
    """Expectation propagation, on the real form of G."""

    constants = CONSTANTS | {
        "least_damping": LEAST_DAMPING,
        "extra_damping": EXTRA_DAMPING,
        "fade": FADE,
        "least_variance": LEAST_VARIANCE,
        "least_variance_share": LEAST_VARIANCE_SHARE,
        "first_share": FIRST_SHARE,
        "last_share": LAST_SHARE,
    }

    def __init__(self, system: System, alphabet: Alphabet) -> None:
        super().__init__(system, alphabet)
        self._gram = real_matrix(system.gram)

    @staticmethod
    def cost(n: int, m: int, steps: float, denoiser: float) -> Cost:
        """The cost beside G and b, if the denoiser has this cost for a vector."""
        lmmse, shared = cost.direct_solve(n), 4 * n * m + 2 * m + denoiser
        channel = lmmse.per_channel + lmmse.soft_output + 2 * n * n
        # Each later step factorises a real matrix of the size 2n, and inverts that factor.
        later = 8 * n**3 / 3 + 12 * n * n + shared + 54 * n
        return Cost(channel, lmmse.per_vector + shared + 20 * n + (steps - 1) * later)

    def _begin(self, sites: Sites) -> tuple[Sites, Cavity]:
        sites = Sites(sites.mean, self._limited(sites.variance, self._noise))
        return sites, self._linear(sites, self._noise)

    def _linear(self, sites: Sites, noise: Tensor) -> Cavity:
        gradient = real_rows(self._system.gradient(join(sites.mean)))
        found = solve(self._gram, noise, gradient, flat(sites.variance), self._system.antennas)
        return found._replace(
            r=sites.mean + pairs(found.r),
            tau=pairs(found.tau),
            fitted=sites.mean + pairs(found.fitted),
            amplification=lambda: pairs(found.amplification()),
        )

    def _update(
        self, sites: Sites, belief: Belief, variance: Tensor, noise: Tensor, memory: Tensor | None
    ) -> tuple[Sites, Tensor]:
        """The next sites: the posterior over the cavity, damped.

        A site with a negative variance is not taken. The method has no use for `memory`.
        """
        tau = belief.deviation**2
        variance = ops.maximum(variance, ops.minimum(LEAST_VARIANCE_SHARE * tau, LEAST_VARIANCE))
        posterior, cavity = ops.reciprocal(variance), ops.reciprocal(tau)
        precision, pull = posterior - cavity, belief.mean * posterior - belief.r * cavity
        growth = precision * sites.variance
        share = LEAST_DAMPING + EXTRA_DAMPING / ops.maximum(growth, 1)
        share = share * ops.clip(growth / FADE, 0, 1)
        kept = (1 - share) / sites.variance
        variance = ops.reciprocal(kept + share * precision)
        mean = (kept * sites.mean + share * pull) * variance
        return Sites(mean, self._limited(variance, noise)), self._noise
