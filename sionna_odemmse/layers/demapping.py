"""From (x_hat, no_eff) to what Sionna's LinearDetector returns."""

import functools
import math
from dataclasses import replace

import numpy as np
from sionna.phy.mapping import Constellation, Demapper, SymbolDemapper

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import Alphabet, Axes
from ..core.system import negligible
from ..kernels.job import APP, HARD_APP, HARD_MAXLOG, MAXLOG, Job
from ..soft import axes as by_axis


class _Transmitted(Constellation):
    """A live view of the points that Sionna's Mapper sends for a constellation.

    The Mapper centres and normalises a custom constellation, but Sionna's demappers read its raw
    `points`. They are given this view, in which the two are the same.
    """

    def __init__(self, source: Constellation, precision: str) -> None:
        self._source = source
        placeholder = np.zeros(source.num_points, np.complex64)
        super().__init__("custom", source.num_bits_per_symbol, placeholder, precision=precision)

    def _get_points(self) -> Tensor:
        return ops.cast(self._source(), self.cdtype)

    points = property(_get_points, Constellation.points.fset)


class Demapping:
    """One detector's demapper: our own for PAM and square QAM, and Sionna's for other points."""

    def __init__(
        self, output: str, method: str, constellation: Constellation, hard_out: bool, precision: str
    ) -> None:
        self._bits, self._method, self._hard_out = output == "bit", method, hard_out
        self._cdtype = ops.COMPLEX[precision]
        self._constellation = _Transmitted(constellation, precision)
        count = {"pam": 1, "qam": 2}.get(constellation.constellation_type)
        self._axes = None if count is None else Axes.of(np.asarray(constellation.points), count)
        if self._axes is None:
            options = {"constellation": self._constellation, "hard_out": hard_out}
            kind = functools.partial(Demapper, method) if self._bits else SymbolDemapper
            self._demapper = kind(**options, precision=precision)

    def alphabet(self, dtype: ops.DType) -> Alphabet:
        return Alphabet(ops.cast(self._constellation.points, dtype), self._axes)

    def spec(self) -> tuple[tuple[int, ...], ops.DType]:
        """The axes that the output has after the stream axis, and its dtype."""
        if self._bits:
            return (self._constellation.num_bits_per_symbol,), ops.real_dtype(self._cdtype)
        if self._hard_out:
            return (), ops.int32
        return (self._constellation.num_points,), ops.real_dtype(self._cdtype)

    def added_to(self, job: Job) -> Job | None:
        """The job that also demaps, if a kernel can."""
        if self._axes is None or not self._bits:
            return None
        outputs = (HARD_APP, HARD_MAXLOG) if self._hard_out else (APP, MAXLOG)
        output = outputs[self._method == "maxlog"]
        return replace(job, output=output, levels=self._axes.levels, axes=self._axes.number)

    def __call__(self, x_hat: Tensor, no_eff: Tensor) -> Tensor:
        """Demap [..., n]. What is not finite gives NaN, or the symbol index −1."""
        valid = ops.is_finite(ops.real(x_hat) + ops.imag(x_hat) + no_eff)
        x_hat = ops.cast(ops.keep(valid, x_hat), self._cdtype)
        no_eff = ops.cast(ops.keep(valid, no_eff, 1), ops.real_dtype(self._cdtype))
        if self._axes is None:
            result = ops.reshape(self._demapper(x_hat, no_eff), [*ops.dims(x_hat), *self.spec()[0]])
        else:
            result = self._by_axis(self._axes, x_hat, no_eff)
        return ops.keep(valid, result, -1 if ops.is_integer(result) else math.nan)

    def _by_axis(self, axes: Axes, x_hat: Tensor, no_eff: Tensor) -> Tensor:
        logits = axes.logits(x_hat, ops.maximum(no_eff, negligible(no_eff)))
        if not self._bits:
            return (by_axis.symbols if self._hard_out else by_axis.symbol_logits)(axes, logits)
        llrs = by_axis.llrs(axes, logits, self._method)
        return ops.cast(llrs > 0, llrs.dtype) if self._hard_out else llrs
