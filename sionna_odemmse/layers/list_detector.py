"""The list detector."""

import functools
from typing import Any

import keras
from sionna.phy.mapping import Constellation

from ..backend import ops
from ..backend.ops import Tensor
from ..backend.registry import PACKAGE
from ..core.alphabet import join
from ..core.system import System, negligible
from ..kernels.job import Job
from ..solvers.list_search import ListSearch
from . import portable
from .base import Detector
from .blocks import in_blocks
from .dispatch import Inputs
from .portable import Detection

# The kernel keeps a factor for each root, which for this many streams takes 34 MB in each thread.
_MAX_KERNEL_STREAMS = 64
# On the portable path, a vector holds n·(n + M) entries of factors and candidates, each of which
# costs up to 50 bytes in single precision. A block of the batch has about this many.
_BLOCK_ENTRIES = 2**21


@keras.saving.register_keras_serializable(PACKAGE)
class ListDetector(Detector):
    """A short list search, with nearly the error rates of maximum likelihood for a few streams.

    It tries n·M candidates for M points, and is not one of the paper's methods. Its raw estimate is
    the posterior mean of the symbols. The arguments, the inputs and the outputs are those of
    Sionna's ``LinearDetector``; see `Detector`. Only ``output="equalized"`` is not supported.
    """

    _linear = False

    def __init__(
        self,
        output: str = "bit",
        demapping_method: str = "app",
        constellation_type: str | None = "qam",
        num_bits_per_symbol: int | None = None,
        constellation: Constellation | None = None,
        hard_out: bool = False,
        precision: str | None = None,
        device: str | None = None,
        **kwargs: Any,
    ) -> None:
        if isinstance(output, str) and output == "equalized":
            raise ValueError(
                '`output` "equalized" is not supported by ListDetector, whose result is no '
                'estimate in Gaussian noise. Take "bit" or "symbol", or equalize by OAMPDetector.'
            )
        super().__init__(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation,
            hard_out, precision, device, **kwargs,
        )  # fmt: skip

    def _job(self, n: int, m: int) -> Job | None:
        return Job.of("list_search", **ListSearch.constants) if n <= _MAX_KERNEL_STREAMS else None

    def _portable(self, result_kind: str, given: Inputs) -> list[Tensor]:
        n = given["h"].shape[-1]
        limit = max(_BLOCK_ENTRIES // (n * (n + self._demapping.num_points)), 1)
        return in_blocks(functools.partial(super()._portable, result_kind), given, limit)

    def _detect(self, system: System) -> Detection:
        alphabet = self._demapping.alphabet(system.noise.dtype)
        logits = ListSearch(system, alphabet).result().blended
        known = (
            ops.keep(system.active, ops.ones_like(system.power))[:, None, :, None, None] * logits
        )
        posterior = known if system.prior is None else known + system.prior.logits
        mean = join(alphabet.moments(posterior)[0])
        # x_hat and no_eff serve only a silent stream, of which they say that nothing is known.
        no_eff = ops.ones_like(system.power[:, None]) / negligible(system.power)
        once = ops.fill(ops.dims(system.valid), 1)
        return Detection(mean, no_eff, mean, once, once > 0, system.all_true, logits)

    def _estimate(self, system: System) -> tuple[Tensor, Tensor]:
        return self._detect(system).estimate, system.all_true

    @ops.entry_point
    def trajectory(
        self, y: Any, h: Any = None, s: Any = None, prior: Any = None, *, no: Any = None
    ) -> Tensor:
        """The mean before and after the search, [2, ..., n]."""
        system = self._system(self._inputs(y, h, s, no, prior))
        end, stable = self._estimate(system)
        start = ops.zeros_like(end) if system.prior is None else join(system.prior.mean)
        return portable.states(system, ops.stack([start, end]), stable)

    def _options(self) -> dict[str, Any]:
        return {}
