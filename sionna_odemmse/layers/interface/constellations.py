"""Makes, saves and restores a layer's Sionna constellation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sionna.phy.mapping import Constellation

from ...backend import ops
from ...utils import checks

_MOST_BITS = 10  # in a list
_MOST_BITS_FOR_ALL = 20  # Sionna makes the points one by one, and a million take it many seconds.


def _not_points(bits: int, kind: str) -> str:
    """The hint for a number of bits that looks like one of points, or nothing."""
    if bits < 16 or int(bits).bit_count() > 1:
        return ""
    return f" It counts bits, not points: {bits}-{kind.upper()} is {int(bits).bit_length() - 1}."


def stream_bits(kind: Any, bits: Any, constellation: Any) -> tuple[int, ...] | None:
    """The checked `num_bits_per_symbol` of each stream, or None unless a list was given."""
    if isinstance(bits, str) or not (isinstance(bits, Sequence) or np.ndim(bits)):
        return None
    if constellation is not None or kind != "qam":
        raise ValueError(
            "`num_bits_per_symbol` is a list, which gives each stream a QAM. Leave `constellation` "
            'out and constellation_type at "qam", or give one number for all streams.'
        )
    found = tuple(checks.integer("num_bits_per_symbol", x) for x in bits)
    if not found or any(x % 2 or x > _MOST_BITS for x in found):
        raise ValueError(
            "`num_bits_per_symbol` must list an even number from 2 (QPSK) to 10 (1024-QAM) for "
            f"each stream, but got {list(found)}.{_not_points(max(found, default=0), kind)}"
        )
    return found


def check_streams(bits: tuple[int, ...] | None, streams: int) -> None:
    """Refuse a list of bits that has not one entry for each stream."""
    if bits is not None and len(bits) != streams:
        raise ValueError(
            f"`num_bits_per_symbol` has {len(bits)} entries, but there are {streams} streams. Give "
            "one for each column of `h`, and so for each layer of a user who sends several."
        )


def make_constellation(
    kind: Any, bits: Any, constellation: Any, precision: str, **placement: str
) -> Constellation:
    """The constellation that the three arguments of a Sionna detector describe.

    For a list of bits, it is the largest.
    """
    if listed := stream_bits(kind, bits, constellation):
        bits = max(listed)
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
    checks.choice("constellation_type", kind, ("qam", "pam", "custom"))
    if bits is None:
        raise ValueError(
            "`num_bits_per_symbol` (4 for 16-QAM, say) or `constellation` is needed, but got "
            "neither."
        )
    if checks.integer("num_bits_per_symbol", bits) > _MOST_BITS_FOR_ALL:
        raise ValueError(
            f"`num_bits_per_symbol` must be at most {_MOST_BITS_FOR_ALL}, but got {bits}."
            + _not_points(bits, kind)
        )
    if bits % 2 and kind == "qam":
        raise ValueError(
            f"`num_bits_per_symbol` must be even for QAM, but got {bits}. For BPSK, use "
            'constellation_type="pam".'
        )
    return Constellation(kind, bits, precision=precision, **placement)


def to_config(constellation: Constellation) -> dict[str, Any]:
    config = {
        "constellation_type": constellation.constellation_type,
        "num_bits_per_symbol": constellation.num_bits_per_symbol,
        "normalize": constellation.normalize,
        "center": constellation.center,
        "precision": constellation.precision,
    }
    if constellation.constellation_type == "custom":
        if ops.is_symbolic(constellation.points):
            raise ValueError(
                "`constellation` cannot be saved, because its points were last set inside a "
                "graph. Assign their current value to `constellation.points` first."
            )
        points = ops.to_numpy(constellation.points)
        config["points"] = {"real": points.real.tolist(), "imag": points.imag.tolist()}
        config["trainable"] = ops.has_variable_points(constellation)
    return config


def from_config(config: dict[str, Any]) -> Constellation:
    config = dict(config)
    trainable = config.pop("trainable", False)
    if "points" in config:
        points = np.array(config["points"]["real"]) + 1j * np.array(config["points"]["imag"])
        config["points"] = points
    constellation = Constellation(**config)
    if trainable:
        ops.make_points_variable(constellation)
    return constellation
