"""What a link can know of its detector, and whether the two fit.

Sionna's blocks offer no public way to read their settings. This is the one file that reads their
private attributes.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.mapping import Constellation, qam
from sionna.phy.mimo import EPDetector, KBestDetector

from ..backend import ops
from ..layers.arguments import Arguments, output_settings


class Settings(NamedTuple):
    """None where the detector does not tell."""

    output: str | None
    hard_out: bool
    constellation: Constellation | None
    bits: int | None


def settings_of(detector: Any) -> Settings:
    output: str | None
    if isinstance(detector, Arguments):
        points, (output, hard_out) = detector.constellation, output_settings(detector)
    else:
        points = getattr(detector, "_constellation", None)
        output, hard_out = getattr(detector, "_output", None), getattr(detector, "_hard_out", False)
    if isinstance(points, Constellation):
        return Settings(output, hard_out, points, int(points.num_bits_per_symbol))
    if isinstance(detector, EPDetector | KBestDetector):  # which may count one real axis
        bits = detector._num_bits_per_symbol * (1 + getattr(detector, "_use_real_rep", True))
        return Settings(output, hard_out, None, int(bits))
    return Settings(output, hard_out, None, None)


def _warn_of_wrong_levels(detector: KBestDetector, bits: int) -> None:
    """Sionna 2.2 scales the L levels of the real form by `torch.std`, which divides by L − 1."""
    searched = np.abs(ops.to_numpy(detector._constellation)).max()
    ratio = searched / qam(bits).real.max()
    if abs(ratio - 1) > 1e-4:
        warnings.warn(
            "This Sionna's KBestDetector with use_real_rep=True searches levels that are "
            f"{ratio:.3g} times those of the constellation, and so makes too many errors. That is "
            "a fault of Sionna's. Set use_real_rep=False.",
            RuntimeWarning,
            stacklevel=2,
        )


def check_detector(detector: Any, points: Constellation, precision: str, soft: bool) -> None:
    """Refuse a detector that is known not to fit the link."""
    if not callable(detector) or isinstance(detector, type):
        raise TypeError(
            '`detector` must be a detector instance, such as RKCDDetector("bit", '
            f"num_bits_per_symbol=4), but got {detector!r}."
        )
    own = settings_of(detector)
    if own.bits not in (None, points.num_bits_per_symbol):
        raise ValueError(
            f"`detector` is for {own.bits} bits per symbol, but the link sends "
            f"{points.num_bits_per_symbol}. Give both the same `num_bits_per_symbol`."
        )
    if own.constellation is not None and not np.allclose(
        ops.to_numpy(own.constellation()), ops.to_numpy(points()), atol=1e-5
    ):
        raise ValueError(
            "`detector` has other constellation points than the link. Give both the same "
            "`constellation_type` or `constellation`."
        )
    if getattr(detector, "precision", precision) != precision:
        raise ValueError(
            f"`detector` has {detector.precision} precision, but the link has {precision}. Leave "
            "the link's `precision` out."
        )
    if soft and own.hard_out:
        raise ValueError(
            "`detector` must have hard_out=False on a coded link, to feed the decoder."
        )
    if isinstance(detector, KBestDetector) and detector._use_real_rep:
        _warn_of_wrong_levels(detector, points.num_bits_per_symbol)
