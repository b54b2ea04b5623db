"""Turns a detector's estimates or logits into what Sionna's detectors return."""

import math
from dataclasses import replace

import numpy as np
from sionna.phy.mapping import Constellation, qam

from ...backend import ops
from ...backend.ops import Tensor
from ...core.alphabet import Alphabet, labels, split
from ...core.padding import padding_for
from ...core.system import negligible
from ...kernels import job as jobs
from ...soft import decisions
from ...utils.numerics import MAX_PRIOR


class Demapping:
    """One detector's demapper. Whatever is NaN gives NaN, or the symbol index −1.

    It uses the points that Sionna's Mapper sends. The Mapper centres and normalises a custom
    constellation, while Sionna's own demappers read its raw `points`. With `stream_bits`, each
    stream has a QAM of its own, of which `constellation` is the largest.
    """

    def __init__(
        self,
        output: str,
        method: str,
        constellation: Constellation,
        hard_out: bool,
        precision: str,
        stream_bits: tuple[int, ...] | None = None,
    ) -> None:
        self._output, self._method, self._hard_out = output, method, hard_out
        self._constellation, self._dtype = constellation, ops.real_dtype(ops.COMPLEX[precision])
        self.num_points = 2 ** int(constellation.num_bits_per_symbol)
        self._groups = 2 if constellation.constellation_type == "qam" else 1
        self._padding = padding_for(stream_bits)
        self._levels: tuple[tuple[float, ...], ...] = ()  # for all streams, or for each
        if constellation.constellation_type != "custom":
            rows = [ops.to_numpy(constellation.points)]
            if stream_bits and self._padding:
                rows = [
                    np.repeat(qam(x, precision=precision), self.num_points >> x)
                    for x in stream_bits
                ]
            own = labels(constellation.num_bits_per_symbol, self._groups)[0]
            first = np.unique(own, return_index=True)[1]
            self._levels = tuple(tuple(x.real[first].tolist()) for x in rows)

    @property
    def _rows(self) -> list[int]:
        """The shape into which a batch's symbols are flattened, since few axes broadcast."""
        return [-1, len(self._levels)] if self._padding else [-1]

    @property
    def has_levels(self) -> bool:
        """Whether the constellation is QAM or PAM, whose axes have fixed levels."""
        return bool(self._levels)

    def points(self) -> Tensor:
        """The points [1, size, 2] of a custom constellation, which may be trained."""
        return split(self._constellation())[None]

    def alphabet(self, dtype: ops.DType, points: Tensor | None = None) -> Alphabet:
        """The constellation as an `Alphabet` of this real type, from its `points` if given."""
        if not self._levels:
            return Alphabet(ops.cast(self.points() if points is None else points, dtype))
        levels = np.array(self._levels)[:, None, :, None]
        values = levels.repeat(2, 1) if self._groups == 2 else levels * [1, 0]
        if self._padding is None:
            return Alphabet(ops.constant(values[0], dtype))
        return Alphabet(ops.constant(values, dtype), tuple(x.count(x[0]) for x in self._levels))

    def spec(self) -> tuple[tuple[int, ...], ops.DType]:
        """The axes that the output has after the stream axis, and its dtype."""
        if self._output == "bit":
            return (self._constellation.num_bits_per_symbol,), self._dtype
        return ((), ops.int32) if self._hard_out else ((self.num_points,), self._dtype)

    def added_to(self, job: jobs.Job) -> jobs.Job:
        """The kernel's job with this output and constellation, which `has_levels`."""
        bits = (jobs.HARD_APP, jobs.HARD_MAXLOG) if self._hard_out else (jobs.APP, jobs.MAXLOG)
        outputs = {"equalized": jobs.EQUALIZED, "symbol": jobs.LOGITS}
        output = outputs.get(self._output, bits[self._method == "maxlog"])
        return replace(job, output=output, levels=self._levels, axes=self._groups)

    def prior_llrs(self, prior: Tensor) -> Tensor:
        """The LLRs of a prior. Like Sionna's MMSEPICDetector, it keeps no more of logits."""
        if self._output == "symbol":
            prior = self._padding.label_logits(prior) if self._padding else prior
            llrs = decisions.llrs(ops.clip(prior, -1e30, 1e30)[..., None, :], self._method)
            invalid = ops.any(ops.is_nan(prior), -1, keepdims=True)
            prior = ops.where(invalid, ops.constant(math.nan, llrs.dtype), llrs)
        return self._padding.cleared(prior) if self._padding else prior

    def logits(self, x_hat: Tensor, no_eff: Tensor, alphabet: Alphabet | None = None) -> Tensor:
        """The logits [..., groups, size] of estimates in Gaussian noise."""
        shape, no_eff = ops.dims(x_hat), ops.broadcast_to(no_eff, ops.dims(x_hat))
        alphabet = alphabet or self.alphabet(no_eff.dtype)
        x_hat, no_eff = (ops.reshape(x, self._rows) for x in (x_hat, no_eff))
        valid = ops.usual(ops.is_finite(ops.real(x_hat) + ops.imag(x_hat) + no_eff))
        no_eff = ops.maximum(ops.keep(valid, no_eff, 1), negligible(no_eff))
        logits = alphabet.likelihood(split(ops.keep(valid, x_hat)), no_eff[..., None])
        return ops.reshape(
            ops.keep(valid, logits, math.nan), [*shape, alphabet.groups, alphabet.size]
        )

    def decide(
        self, logits: Tensor, prior: Tensor | None = None, alphabet: Alphabet | None = None
    ) -> Tensor:
        """The layer's output from logits, in their precision, and extrinsic to the `prior` LLRs."""
        *batch, groups, size = ops.dims(logits)
        logits = ops.reshape(logits, [*self._rows, groups, size])
        valid = ops.usual(logits[..., 0, 0] <= math.inf)  # which only NaN is not
        logits = ops.keep(valid, logits)
        if self._output == "symbol":
            result = (decisions.symbols if self._hard_out else decisions.symbol_logits)(logits)
            if padding := self._padding:
                result = (padding.points if self._hard_out else padding.point_logits)(result)
        else:
            if prior is None:
                result = decisions.llrs(logits, self._method)
            else:
                prior = ops.broadcast_to(prior, [*batch, prior.shape[-1]])
                prior = ops.keep(valid, ops.reshape(prior, [*self._rows, prior.shape[-1]]))
                logits = logits + (alphabet or self.alphabet(logits.dtype)).prior(prior).logits
                prior = ops.clip(prior, -MAX_PRIOR, MAX_PRIOR)
                result = decisions.llrs(logits, self._method) - prior
            result = self._padding.cleared(result) if self._padding else result
            result = ops.cast(result > 0, result.dtype) if self._hard_out else result
        result = ops.keep(valid, result, -1 if ops.is_integer(result) else math.nan)
        return ops.reshape(result, [*batch, *self.spec()[0]])

    def __call__(self, x_hat: Tensor, no_eff: Tensor) -> Tensor:
        return self.decide(self.logits(x_hat, no_eff))
