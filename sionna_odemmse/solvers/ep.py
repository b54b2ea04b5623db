"""Expectation propagation (Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, 2014).

Each real dimension has a site of its own, so the linear step is solved anew in every iteration.
"""

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import Alphabet, join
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
LEAST_VARIANCE = 2e-6  # of the posterior: the floor of Sionna's EP, 1e-6 for each real dimension
FIRST_SHARE, LAST_SHARE = 0.5, 0.5  # see `mixture.result`; empirical, and held to the same cells


class EP(MessagePassing):
    constants = CONSTANTS | {
        "least_damping": LEAST_DAMPING,
        "extra_damping": EXTRA_DAMPING,
        "fade": FADE,
        "least_variance": LEAST_VARIANCE,
        "first_share": FIRST_SHARE,
        "last_share": LAST_SHARE,
    }

    def __init__(self, system: System, alphabet: Alphabet) -> None:
        super().__init__(system, alphabet)
        self._gram = real_matrix(system.gram)

    def _limited(self, mean: Tensor, variance: Tensor) -> Sites:
        return Sites(mean, ops.minimum(variance, (self._widest / self._power)[..., None]))

    def _begin(self, sites: Sites) -> tuple[Sites, Cavity]:
        sites = self._limited(*sites)
        return sites, self._linear(sites)

    def _linear(self, sites: Sites) -> Cavity:
        gradient, residual = self._system.residual(join(sites.mean))
        found = solve(self._gram, self._noise, real_rows(gradient), residual, flat(sites.variance))
        change, tau, amplification = map(pairs, found[:3])
        return Cavity(sites.mean + change, tau, amplification, found.evidence)

    def _update(
        self, sites: Sites, belief: Belief, variance: Tensor, memory: Tensor | None
    ) -> tuple[Sites, Tensor]:
        """A site is the posterior over the cavity. One with a negative variance is not taken."""
        variance, tau = ops.maximum(variance, LEAST_VARIANCE), belief.deviation**2
        precision, pull = 1 / variance - 1 / tau, belief.mean / variance - belief.r / tau
        growth = precision * sites.variance
        share = LEAST_DAMPING + EXTRA_DAMPING / ops.maximum(growth, 1)
        share = share * ops.clip(growth / FADE, 0, 1)
        precision = (1 - share) / sites.variance + share * precision
        pull = (1 - share) * sites.mean / sites.variance + share * pull
        return self._limited(pull / precision, 1 / precision), self._noise
