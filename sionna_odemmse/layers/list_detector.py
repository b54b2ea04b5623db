"""The list detector."""

import functools
from typing import Any, Literal

from sionna.phy.mapping import Constellation

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import join
from ..core.cost import Cost, with_normal_equations
from ..core.system import Detection, System, negligible
from ..kernels.job import Job
from ..solvers import list_search
from ..utils.checks import Precision
from .base import DetectorBase
from .calls.blocks import in_blocks
from .calls.dispatch import Inputs
from .calls.plan import CallPlan
from .interface.arguments import BitsPerSymbol, ConstellationType, DemappingMethod
from .interface.docstrings import completed

# The kernel keeps a factor for each root, which for this many streams takes 34 MB in each thread.
_MAX_KERNEL_STREAMS = 64
# On the portable path, a vector holds n·(n + M) entries of factors and candidates, each of which
# costs up to 50 bytes in single precision. A block of the batch has about this many.
_BLOCK_ENTRIES = 2**21


class ListDetector(DetectorBase):
    """A short list search, with nearly the error rates of maximum likelihood for a few streams.

    It tries n·M candidates for M points, and is not one of the paper's methods. Its raw estimate is
    the posterior mean of the symbols. The layer takes the place of Sionna's `LinearDetector`, whose
    arguments it has, less the first. It refuses the `output` "equalized", since its result is no
    estimate in Gaussian noise.

    Parameters
    ----------
    {shared_arguments}
    {call}

    Examples
    --------
    {samples}
    >>> from sionna_odemmse import ListDetector
    >>> tuple(ListDetector("bit", "app", "qam", 4)(y, h, 0.1).shape)
    (100, 4, 4)
    """

    _linear, _needs_constellation = False, True

    def __init__(
        self,
        output: Literal["bit", "symbol"] = "bit",
        demapping_method: DemappingMethod = "app",
        constellation_type: ConstellationType | None = "qam",
        num_bits_per_symbol: BitsPerSymbol = None,
        constellation: Constellation | None = None,
        hard_out: bool = False,
        precision: Precision | None = None,
        device: str | None = None,
        **kwargs: Any,
    ) -> None:
        if isinstance(output, str) and str(output) == "equalized":
            raise ValueError(
                '`output` "equalized" is not supported by ListDetector, whose result is no '
                'estimate in Gaussian noise. Take "bit" or "symbol", or equalize by OAMPDetector.'
            )
        super().__init__(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation,
            hard_out, precision, device, **kwargs,
        )  # fmt: skip

    def _plan(self, streams: int, antennas: int) -> CallPlan:
        job = Job.of("list_search", **list_search.ListSearch.constants)
        return CallPlan(list_search.logits, job if streams <= _MAX_KERNEL_STREAMS else None)

    def _portable(self, plan: CallPlan, given: Inputs) -> list[Tensor]:
        n = given["h"].shape[-1]
        limit = max(_BLOCK_ENTRIES // (n * (n + self._demapping.num_points)), 1)
        return in_blocks(functools.partial(super()._portable, plan), given, limit)

    def _detect(self, system: System, plan: CallPlan) -> Detection:
        alphabet = system.alphabet
        assert alphabet is not None
        logits = plan.solver(system, alphabet)
        known = ops.cast(system.active, logits.dtype)[:, None, :, None, None] * logits
        posterior = known if system.prior is None else known + system.prior.logits
        mean = join(alphabet.moments(posterior)[0])
        # x_hat and no_eff serve only a silent stream, of which they say that nothing is known.
        no_eff = ops.ones_like(system.power[:, None]) / negligible(system.power)
        once = ops.fill(ops.dims(system.valid), 1)
        return Detection(mean, no_eff, mean, once, once > 0, system.all_true, logits)

    def _estimate(self, system: System) -> tuple[Tensor, Tensor]:
        plan = self._plan(system.streams, system.antennas)
        return self._detect(system, plan).estimate, system.all_true

    @ops.entry_point
    @completed
    def trajectory(
        self, y: Any, h: Any = None, s: Any = None, prior: Any = None, *, no: Any = None
    ) -> Tensor:
        """The mean of the symbols before and after the search.

        Parameters
        ----------
        {inputs}

        Returns
        -------
        x : [2, ..., n], complex
            The raw estimates, with NaN for a sample whose input is bad.

        Examples
        --------
        {samples}
        >>> from sionna_odemmse import ListDetector
        >>> tuple(ListDetector(num_bits_per_symbol=4).trajectory(y, h, no=0.1).shape)
        (2, 100, 4)
        """

        def find(system: System) -> tuple[Tensor, Tensor]:
            end, stable = self._estimate(system)
            start = ops.zeros_like(end) if system.prior is None else join(system.prior.mean)
            return ops.stack([start, end]), stable

        return self._states(find, y, h, s, no, prior)

    def _cost(self, n: int, m: int, steps: float | None) -> Cost:
        points = self._constellation
        assert points is not None
        own = list_search.cost(
            n, m, self._demapping.num_points, points.constellation_type == "custom"
        )
        return with_normal_equations(own, n, m)
