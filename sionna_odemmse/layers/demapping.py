"""From a detector's estimates or logits to what Sionna's detectors return."""

import math
from dataclasses import replace

import numpy as np
from sionna.phy.mapping import Constellation

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import Alphabet, labels, split
from ..core.system import negligible
from ..kernels import job as jobs
from ..soft import decisions
from ..utils.numerics import MAX_PRIOR


class Demapping:
    """One detector's demapper. Whatever is NaN gives NaN, or the symbol index −1.

    It uses the points that Sionna's Mapper sends. The Mapper centres and normalises a custom
    constellation, while Sionna's own demappers read its raw `points`.
    """

    def __init__(
        self, output: str, method: str, constellation: Constellation, hard_out: bool, precision: str
    ) -> None:
        self._output, self._method, self._hard_out = output, method, hard_out
        self._constellation, self._dtype = constellation, ops.real_dtype(ops.COMPLEX[precision])
        self.num_points = 2 ** int(constellation.num_bits_per_symbol)
        self._groups = 2 if constellation.constellation_type == "qam" else 1
        self._levels: tuple[float, ...] = ()
        if constellation.constellation_type != "custom":
            own = labels(constellation.num_bits_per_symbol, self._groups)[0]
            first = np.unique(own, return_index=True)[1]
            self._levels = tuple(ops.to_numpy(constellation.points).real[first].tolist())

    def alphabet(self, dtype: ops.DType) -> Alphabet:
        """With values of this real type."""
        if not self._levels:
            return Alphabet(ops.cast(split(self._constellation()), dtype)[None])
        levels = np.array(self._levels)[:, None]
        values = [levels, levels] if self._groups == 2 else [np.hstack([levels, 0 * levels])]
        return Alphabet(ops.constant(values, dtype))

    def spec(self) -> tuple[tuple[int, ...], ops.DType]:
        """The axes that the output has after the stream axis, and its dtype."""
        if self._output == "bit":
            return (self._constellation.num_bits_per_symbol,), self._dtype
        return (
            ((), ops.int32) if self._hard_out else ((self._constellation.num_points,), self._dtype)
        )

    def added_to(self, job: jobs.Job) -> jobs.Job | None:
        """The job with this constellation and output, if a kernel knows them."""
        if not self._levels:
            return None
        bits = (jobs.HARD_APP, jobs.HARD_MAXLOG) if self._hard_out else (jobs.APP, jobs.MAXLOG)
        outputs = {"equalized": jobs.EQUALIZED, "symbol": jobs.LOGITS}
        output = outputs.get(self._output, bits[self._method == "maxlog"])
        return replace(job, output=output, levels=self._levels, axes=self._groups)

    def prior_llrs(self, prior: Tensor) -> Tensor:
        """Like Sionna's MMSEPICDetector, this keeps of a symbol's logits only their LLRs."""
        if self._output != "symbol":
            return prior
        llrs = decisions.llrs(ops.clip(prior, -1e30, 1e30)[..., None, :], self._method)
        invalid = ops.any(ops.is_nan(prior), -1, keepdims=True)
        return ops.where(invalid, ops.constant(math.nan, llrs.dtype), llrs)

    def logits(self, x_hat: Tensor, no_eff: Tensor) -> Tensor:
        """[..., groups, size]."""
        shape, no_eff = ops.dims(x_hat), ops.broadcast_to(no_eff, ops.dims(x_hat))
        x_hat, no_eff = (ops.reshape(x, [-1]) for x in (x_hat, no_eff))  # few axes broadcast
        valid = ops.is_finite(ops.real(x_hat) + ops.imag(x_hat) + no_eff)
        no_eff = ops.maximum(ops.keep(valid, no_eff, 1), negligible(no_eff))
        alphabet = self.alphabet(no_eff.dtype)
        logits = alphabet.likelihood(split(ops.keep(valid, x_hat)), no_eff[:, None])
        return ops.reshape(ops.keep(valid, logits, math.nan), [*shape, *alphabet.values.shape[:2]])

    def decide(self, logits: Tensor, prior: Tensor | None = None) -> Tensor:
        """The output, in the precision of the logits. It is extrinsic to the `prior` LLRs."""
        *batch, groups, size = ops.dims(logits)
        logits = ops.reshape(logits, [-1, groups, size])
        valid = ~ops.is_nan(logits[:, 0, 0])
        logits = ops.keep(valid, logits)
        if self._output == "symbol":
            result = (decisions.symbols if self._hard_out else decisions.symbol_logits)(logits)
        else:
            if prior is None:
                result = decisions.llrs(logits, self._method)
            else:
                prior = ops.broadcast_to(prior, [*batch, prior.shape[-1]])
                prior = ops.keep(valid, ops.reshape(prior, [-1, prior.shape[-1]]))
                logits = logits + self.alphabet(logits.dtype).prior(prior).logits
                result = decisions.llrs(logits, self._method) - ops.clip(
                    prior, -MAX_PRIOR, MAX_PRIOR
                )
            result = ops.cast(result > 0, result.dtype) if self._hard_out else result
        result = ops.keep(valid, result, -1 if ops.is_integer(result) else math.nan)
        return ops.reshape(result, [*batch, *self.spec()[0]])

    def __call__(self, x_hat: Tensor, no_eff: Tensor) -> Tensor:
        return self.decide(self.logits(x_hat, no_eff))
