"""Expectation propagation (Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, 2014).

Each real dimension has a site of its own, so the linear step is solved anew in every iteration.
"""

from .._numerics import EP_DAMPING, EP_FADE, EP_LEAST_VARIANCE, EP_SHARES
from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import Alphabet, join
from ..core.real_form import flat, pairs, real_matrix, real_rows
from ..core.system import System
from .messages import Cavity, MessagePassing, Sites, solve
from .mixture import Belief


class EP(MessagePassing):
    shares = EP_SHARES

    def __init__(self, system: System, alphabet: Alphabet) -> None:
        super().__init__(system, alphabet)
        self._gram = real_matrix(system.gram)

    def _limited(self, mean: Tensor, variance: Tensor) -> Sites:
        return Sites(mean, ops.minimum(variance, (self._widest / self._power)[..., None]))

    def _begin(self, sites: Sites) -> tuple[Sites, Cavity]:
        sites = self._limited(*sites)
        return sites, self._linear(sites)

    def _linear(self, sites: Sites) -> Cavity:
        gradient, misfit = self._system.misfit(join(sites.mean))
        found = solve(self._gram, self._noise, real_rows(gradient), misfit, flat(sites.variance))
        change, tau, amplification = map(pairs, found[:3])
        return Cavity(sites.mean + change, tau, amplification, found.evidence)

    def _update(
        self, sites: Sites, belief: Belief, variance: Tensor, memory: Tensor | None
    ) -> tuple[Sites, Tensor]:
        """A site is the posterior over the cavity. One with a negative variance is not taken."""
        variance, tau = ops.maximum(variance, EP_LEAST_VARIANCE), belief.deviation**2
        precision, pull = 1 / variance - 1 / tau, belief.mean / variance - belief.r / tau
        growth = precision * sites.variance
        share = EP_DAMPING[0] + EP_DAMPING[1] / ops.maximum(growth, 1)
        share = share * ops.clip(growth / EP_FADE, 0, 1)
        precision = (1 - share) / sites.variance + share * precision
        pull = (1 - share) * sites.mean / sites.variance + share * pull
        return self._limited(pull / precision, 1 / precision), self._noise
