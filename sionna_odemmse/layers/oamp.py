"""The message-passing detectors: OAMP, OAMP-Net2 and expectation propagation."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import keras
from sionna.phy.mapping import Constellation

from ..backend import ops
from ..backend.ops import Tensor
from ..core import cost
from ..core.alphabet import Alphabet, join
from ..core.cost import Cost
from ..core.system import Detection, System
from ..kernels.job import Job
from ..solvers.ep import EP
from ..solvers.mixture import Result
from ..solvers.oamp import OAMP
from ..solvers.oamp_net2 import OAMPNet2, own_streams, without_own_priors
from ..utils import checks
from ..utils.checks import Precision
from . import legacy
from .base import DetectorBase
from .calls.plan import CallPlan
from .interface.arguments import BitsPerSymbol, ConstellationType, DemappingMethod, Output
from .interface.docstrings import completed

_VARIANTS: dict[str, type[OAMP | EP]] = {"oamp": OAMP, "ep": EP}
_DIFFERENTIABLE = ("gram", "power", "matched", "noise", "channel", "received")


class OAMPDetector(DetectorBase):
    """Our improved form of orthogonal AMP: nonlinear, and far better than LMMSE at high load.

    The default is not the OAMP of the literature. Each stream has its own error variance, the
    messages are damped, and the output mixes the iterations, so that a decoder can trust it. For
    the baseline of a paper, take `variant="published"`.

    It needs a constellation for every output, and its raw estimate is the posterior mean of the
    symbols. The layer takes the place of Sionna's `LinearDetector`, whose arguments it has, less
    the first.

    Parameters
    ----------
    {shared_arguments}
    num_iter : int
        The number of iterations.
    variant : "oamp" | "ep" | "published"
        "ep" is expectation propagation with the same mixture: fewer errors on small or correlated
        channels, in more time. "published" is the method of J. Ma and L. Ping, *Orthogonal AMP*,
        with one error variance for all streams. It has no kernel, and with a prior it runs once for
        each stream.
    learnable : bool
        Whether to be OAMP-Net2, with the weights `gamma`, `theta`, `phi` and `xi`, each [num_iter].
        With a prior it runs once for each stream, which keeps its output extrinsic. It has no
        other `variant`.
    {call}
    {equalized}

    Examples
    --------
    {samples}
    >>> from sionna_odemmse import OAMPDetector
    >>> tuple(OAMPDetector("bit", "app", "qam", 4, variant="ep")(y, h, 0.1).shape)
    (100, 4, 4)
    """

    _linear, _needs_constellation = False, True

    def __init__(
        self,
        output: Output = "bit",
        demapping_method: DemappingMethod = "app",
        constellation_type: ConstellationType | None = "qam",
        num_bits_per_symbol: BitsPerSymbol = None,
        constellation: Constellation | None = None,
        hard_out: bool = False,
        precision: Precision | None = None,
        device: str | None = None,
        *,
        num_iter: int = 10,
        variant: Literal["oamp", "ep", "published"] = "oamp",
        learnable: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation,
            hard_out, precision, device, **kwargs,
        )  # fmt: skip
        self.num_iter = checks.steps("num_iter", num_iter)
        self.learnable = checks.flag("learnable", learnable)
        self.variant = checks.choice("variant", variant, [*_VARIANTS, "published"])
        if learnable and variant != "oamp":
            raise ValueError(
                f'`learnable` gives OAMP-Net2, so `variant` must be "oamp", but got {variant!r}.'
            )
        if learnable:
            self._learned = ("gamma", "theta", "phi", "xi")
            self.gamma = self.add_weight((self.num_iter,), "ones", name="gamma")
            self.theta = self.add_weight((self.num_iter,), "ones", name="theta")
            self.phi = self.add_weight((self.num_iter,), "ones", name="phi")
            self.xi = self.add_weight((self.num_iter,), "zeros", name="xi")

    @property
    def _is_published(self) -> bool:
        """Whether the method is OAMP or OAMP-Net2 as published, which share their steps."""
        return self.learnable or self.variant == "published"

    def _plan(self, streams: int, antennas: int) -> CallPlan:
        if self.variant == "published":
            return CallPlan(self._extrinsic_result, fixed_control_flow=True)
        job = functools.partial(Job.of, steps=self.num_iter)
        if not self.learnable:
            constants = _VARIANTS[self.variant].constants
            return CallPlan(self._result, job(self.variant, **constants), fixed_control_flow=True)
        extrinsic = not legacy.is_version_0_2.get()
        solver = self._extrinsic_result if extrinsic else self._result
        net = job("oamp_net2", extrinsic=extrinsic, **OAMPNet2.constants)
        return CallPlan(solver, net, fixed_control_flow=True)

    def _iterate(self, system: System, read: Callable[[Any, int], list[Tensor]]) -> list[Tensor]:
        """The result of `read(method, steps)`, with the steps that remain after `method.start`."""
        assert system.alphabet is not None
        parts = (
            {name: getattr(system, name) for name in _DIFFERENTIABLE},
            () if system.prior is None else system.prior,
            system.alphabet.values,
            [system.extras[name] for name in self._learned],
        )

        def iterate(*flat: Tensor) -> list[Tensor]:
            fields, prior, values, weights = keras.tree.pack_sequence_as(parts, flat)
            own, alphabet = replace(system, **fields, prior=prior or None), Alphabet(values)
            if self._is_published:
                return read(OAMPNet2(own, alphabet, weights), self.num_iter)
            return read(_VARIANTS[self.variant](own, alphabet), self.num_iter - 1)

        return ops.recomputed(iterate, keras.tree.flatten(parts))

    def _result(self, system: System) -> Result:
        def read(method: Any, steps: int) -> list[Tensor]:
            return list(method.result(ops.loop(method.step, method.start(), steps)[1]))

        return Result(*self._iterate(system, read))

    def _extrinsic_result(self, system: System) -> Result:
        if system.prior is None:
            return self._result(system)
        copies = without_own_priors(system)
        return own_streams(self._result(copies), system)

    def _detect(self, system: System, plan: CallPlan) -> Detection:
        x_hat, no_eff, estimate, logits, change = plan.solver(system)
        iterations = ops.fill(ops.dims(system.valid), self.num_iter)
        return Detection(x_hat, no_eff, estimate, iterations, change < 1, system.all_true, logits)

    def _estimate(self, system: System) -> tuple[Tensor, Tensor]:
        return self._result(system).estimate, system.all_true

    @ops.entry_point
    @completed
    def trajectory(
        self, y: Any, h: Any = None, s: Any = None, prior: Any = None, *, no: Any = None
    ) -> Tensor:
        """The posterior mean at the start and after every iteration.

        It starts at 0, or at the mean of the prior.

        Parameters
        ----------
        {inputs}

        Returns
        -------
        x : [num_iter + 1, ..., n], complex
            The raw estimates, with NaN for a sample whose input is bad.

        Examples
        --------
        {samples}
        >>> from sionna_odemmse import OAMPDetector
        >>> layer = OAMPDetector(num_bits_per_symbol=4, num_iter=2)
        >>> tuple(layer.trajectory(y, h, no=0.1).shape)
        (3, 100, 4)
        """

        def read(method: Any, steps: int) -> list[Tensor]:
            start = method.start()
            return [ops.record(method.step, start, steps, lambda x: method.result(x).estimate)]

        def find(system: System) -> tuple[Tensor, Tensor]:
            (states,), prior = self._iterate(system, read), system.prior
            if not self._is_published:
                start = ops.zeros_like(states[0]) if prior is None else join(prior.mean)
                states = ops.concat([start[None], states], 0)
            return states, system.all_true

        return self._states(find, y, h, s, no, prior)

    def _cost(self, n: int, m: int, steps: float | None) -> Cost:
        steps, points = self.num_iter if steps is None else steps, self._constellation
        assert points is not None
        denoiser = n * cost.denoiser(points.constellation_type, points.num_bits_per_symbol)
        count = OAMPNet2.cost if self._is_published else _VARIANTS[self.variant].cost
        return cost.with_normal_equations(count(n, m, max(steps, 1), denoiser), n, m)
