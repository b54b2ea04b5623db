"""The OAMP and OAMP-Net2 detector."""

from typing import Any

import keras
from sionna.phy.mapping import Constellation

from .. import _checks
from .._registry import PACKAGE
from ..backend import ops
from ..backend.ops import Tensor
from ..core.system import System
from ..solvers import oamp
from .base import Detection, Detector

# A sample has converged when the last iteration moved r by less than this share of τ².
_SETTLED = 1e-2


@keras.saving.register_keras_serializable(PACKAGE)
class OAMPDetector(Detector):
    """Orthogonal approximate message passing: nonlinear, and far better than LMMSE at high load.

    It needs a constellation for every output. Its raw estimate is the posterior mean of the
    symbols. The first seven arguments, the inputs and the outputs are those of Sionna's
    ``LinearDetector``; see `Detector`.

    Parameters
    ----------
    num_iter : int
    learnable : bool
        True gives OAMP-Net2, with the weights `gamma`, `theta`, `phi` and `xi` for each iteration.
    """

    _needs_constellation = True

    def __init__(
        self,
        output: str = "bit",
        demapping_method: str = "app",
        constellation_type: str | None = "qam",
        num_bits_per_symbol: int | None = None,
        constellation: Constellation | None = None,
        hard_out: bool = False,
        precision: str | None = None,
        *,
        num_iter: int = 10,
        learnable: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation,
            hard_out, precision, **kwargs,
        )  # fmt: skip
        self.num_iter = _checks.integer("num_iter", num_iter)
        self.learnable = _checks.flag("learnable", learnable)
        if learnable:
            self.gamma = self.add_weight((self.num_iter,), "ones", name="gamma")
            self.theta = self.add_weight((self.num_iter,), "ones", name="theta")
            self.phi = self.add_weight((self.num_iter,), "ones", name="phi")
            self.xi = self.add_weight((self.num_iter,), "zeros", name="xi")

    def _iteration(self, system: System) -> oamp.OAMP | oamp.OAMPNet2:
        alphabet = self._demapping.alphabet(system.gram.dtype)
        if not self.learnable:
            return oamp.OAMP(system, alphabet)
        weights = (self.gamma, self.theta, self.phi, self.xi)
        return oamp.OAMPNet2(system, alphabet, [ops.cast(w, system.noise.dtype) for w in weights])

    def _run(self, system: System) -> oamp.State:
        iteration = self._iteration(system)
        return ops.loop(iteration.step, iteration.start(), self.num_iter)[1]

    def _detect(self, system: System) -> Detection:
        last = self._run(system)
        iterations = ops.fill(ops.dims(system.valid), self.num_iter)
        converged = ops.mean(last.moved, -1) < _SETTLED
        return Detection(last.r, last.tau, iterations, converged, system.always)

    def _estimate(self, system: System) -> tuple[Tensor, Tensor]:
        return self._run(system).estimate, system.always

    @ops.as_written
    def trajectory(self, y: Any, h: Any, s: Any = None, *, no: Any = None) -> Tensor:
        """The posterior mean after each iteration, from the start at 0, [num_iter + 1, ..., n]."""
        system = self._system(y, h, s, no)
        iteration = self._iteration(system)
        states = ops.record(iteration.step, iteration.start(), self.num_iter, lambda s: s.estimate)
        return self._unfold_states(system, states, system.always)

    def _options(self) -> dict[str, Any]:
        return {"num_iter": self.num_iter, "learnable": self.learnable}
