"""Turns any output of a MIMO detector, ours or Sionna's, into symbol decisions or LLRs."""

from typing import Any

import numpy as np
from sionna.phy.mapping import Constellation, SymbolLogits2LLRs

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import bit_table
from ..core.padding import padding_for
from ..layers.calls.demapping import Demapping


class Slicer:
    """The converter from any detector's output to symbols, bits or LLRs.

    Each method that takes a detector's output also tells where it is valid, [..., n].
    """

    def __init__(
        self, points: Constellation, precision: str, stream_bits: tuple[int, ...] | None = None
    ) -> None:
        self._padding = padding_for(stream_bits)
        self._bits, self._rdtype = points.num_bits_per_symbol, ops.real_dtype(points.cdtype)
        self._to_llrs = Demapping("bit", "app", points, False, precision, stream_bits)
        self._to_symbols = Demapping("symbol", "app", points, True, precision, stream_bits)
        self._marginalise = SymbolLogits2LLRs("app", self._bits, precision=precision)

    def symbols(self, found: Any) -> tuple[Tensor, Tensor]:
        if isinstance(found, tuple | list):
            found = self._to_symbols(*found)
        if ops.is_integer(found):
            return found, found >= 0
        if self._holds_bits(found):
            return self.symbols_of(found), _without_nan(found)
        if self._padding:
            labels = ops.argmax(self._padding.label_logits(found))
            return self._padding.points(labels), _without_nan(found)
        return ops.argmax(found), _without_nan(found)

    def llrs(self, found: Any, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The LLRs of a detector's output, and where they are valid.

        They are extrinsic to the `prior` LLRs that the detector was given.
        """
        if isinstance(found, tuple | list):
            found = self._to_llrs.decide(self._to_llrs.logits(*found), prior)
        if ops.is_integer(found):
            raise ValueError("`detector` must give soft output on a coded link, not indices.")
        if self._holds_bits(found):
            return found, _without_nan(found)
        llr = self._marginalise(found) if prior is None else self._marginalise(found, prior) - prior
        return llr, _without_nan(found)

    def symbols_of(self, bits: Tensor) -> Tensor:
        """The indices that LLRs or hard bits [..., bits per symbol] spell."""
        places = ops.constant(2 ** np.arange(self._bits)[::-1], ops.int32)
        labels = ops.sum(ops.cast(bits > 0, ops.int32) * places, -1)
        return self._padding.points(labels) if self._padding else labels

    def bits_of(self, symbols: Tensor) -> Tensor:
        """The bits [batch, all bits] of the symbols [batch, n], without any padding."""
        table, symbols = ops.constant(bit_table(self._bits), self._rdtype), ops.maximum(symbols, 0)
        bits = ops.gather(table, self._padding.labels(symbols) if self._padding else symbols)
        bits = ops.reshape(bits, [ops.dims(symbols)[0], symbols.shape[1] * self._bits])
        return ops.gather(bits, np.flatnonzero(self._padding.own), 1) if self._padding else bits

    def _holds_bits(self, found: Tensor) -> bool:
        if len(found.shape) != 3 or found.shape[-1] not in (self._bits, 2**self._bits):
            raise ValueError(
                f"`detector` must return [batch, n, {self._bits}] for bits or [batch, n, "
                f"{2**self._bits}] for symbols, but returned shape {found.shape}."
            )
        return bool(found.shape[-1] == self._bits)


def _without_nan(values: Tensor) -> Tensor:
    return ~ops.any(ops.is_nan(values), -1)
