"""From (x_hat, no_eff) to what Sionna's LinearDetector returns, by Sionna's own demappers."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation, Demapper, SymbolDemapper

from .. import _checks
from ..core import ops
from ..core.ops import Tensor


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
        return tf.cast(self._source(), self.cdtype)

    points = property(_get_points, Constellation.points.fset)


def make_constellation(kind: Any, bits: Any, constellation: Any, precision: str) -> Constellation:
    """The constellation that the three arguments of a Sionna detector describe."""
    if constellation is not None:
        if not isinstance(constellation, Constellation):
            raise TypeError(
                "`constellation` must be a sionna.phy.mapping.Constellation, but got "
                f"{type(constellation).__name__}. Wrap points as "
                'Constellation("custom", num_bits_per_symbol, points).'
            )
        if bits not in (None, constellation.num_bits_per_symbol):
            raise ValueError(
                f"`num_bits_per_symbol` is {bits}, but `constellation` has "
                f"{constellation.num_bits_per_symbol}. Leave it out."
            )
        return constellation
    if kind == "custom":
        raise ValueError('`constellation` must be given when constellation_type is "custom".')
    _checks.choice("constellation_type", kind, ("qam", "pam", "custom"))
    if bits is None:
        raise ValueError(
            "`num_bits_per_symbol` (4 for 16-QAM, say) or `constellation` is needed, but got "
            "neither."
        )
    if _checks.integer("num_bits_per_symbol", bits) % 2 and kind == "qam":
        raise ValueError(
            f"`num_bits_per_symbol` must be even for QAM, but got {bits}. For BPSK, use "
            'constellation_type="pam".'
        )
    return Constellation(kind, bits, precision=precision)


def constellation_to_config(constellation: Constellation) -> dict[str, Any]:
    config = {
        "constellation_type": constellation.constellation_type,
        "num_bits_per_symbol": constellation.num_bits_per_symbol,
        "normalize": constellation.normalize,
        "center": constellation.center,
        "precision": constellation.precision,
    }
    if constellation.constellation_type == "custom":
        if tf.is_symbolic_tensor(constellation.points):
            raise ValueError(
                "`constellation` cannot be saved, because its points were last set inside a "
                "graph. Assign their current value to `constellation.points` first."
            )
        points = constellation.points.numpy()
        config["points"] = {"real": points.real.tolist(), "imag": points.imag.tolist()}
        config["trainable"] = isinstance(constellation.points, tf.Variable)
    return config


def constellation_from_config(config: dict[str, Any]) -> Constellation:
    config = dict(config)
    trainable = config.pop("trainable", False)
    if "points" in config:
        points = np.array(config["points"]["real"]) + 1j * np.array(config["points"]["imag"])
        config["points"] = points
    constellation = Constellation(**config)
    if trainable:
        constellation.points = tf.Variable(constellation.points)
    return constellation


class Demapping:
    """One detector's demapper."""

    def __init__(
        self, output: str, method: str, constellation: Constellation, hard_out: bool, precision: str
    ) -> None:
        self._bits, self._hard_out = output == "bit", hard_out
        self.constellation = _Transmitted(constellation, precision)
        options = {
            "constellation": self.constellation,
            "hard_out": hard_out,
            "precision": precision,
        }
        self._demapper = Demapper(method, **options) if self._bits else SymbolDemapper(**options)

    def spec(self) -> tuple[tuple[int, ...], tf.DType]:
        """The axes that the output has after the stream axis, and its dtype."""
        if self._bits:
            return (self.constellation.num_bits_per_symbol,), self.constellation.rdtype
        if self._hard_out:
            return (), tf.int32
        return (self.constellation.num_points,), self.constellation.rdtype

    def __call__(self, x_hat: Tensor, no_eff: Tensor, valid: Tensor) -> Tensor:
        """Demap [..., n]. Samples that are not `valid` [...] give NaN, or the symbol index −1."""
        axes, dtype = self.spec()
        result = self._demapper(ops.keep(valid, x_hat), ops.keep(valid, no_eff, 1))
        result = tf.reshape(result, [*ops.dims(x_hat), *axes])
        return ops.keep(valid, result, -1 if dtype.is_integer else math.nan)
