"""The settings of a link's detector, and the check that the two fit.

Sionna's blocks offer no public way to read their settings. This is the one file that reads their
private attributes.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from sionna.phy import mimo
from sionna.phy.mapping import Constellation, qam
from sionna.phy.mimo import EPDetector, KBestDetector

from ..backend import ops
from ..layers.base import DetectorBase, output_settings
from ..utils.checks import unequal


class Settings(NamedTuple):
    """A detector's output settings, with None where it does not tell."""

    output: str | None
    hard_out: bool
    constellation: Constellation | None
    bits: int | None
    stream_bits: tuple[int, ...] | None = None  # where they differ


def settings_of(detector: Any) -> Settings:
    output: str | None
    if isinstance(detector, DetectorBase):
        points, (output, hard_out, listed) = detector.constellation, output_settings(detector)
    else:
        listed = None
        points = getattr(detector, "_constellation", None)
        output, hard_out = getattr(detector, "_output", None), getattr(detector, "_hard_out", False)
    if isinstance(points, Constellation):
        return Settings(output, hard_out, points, int(points.num_bits_per_symbol), unequal(listed))
    if isinstance(detector, EPDetector | KBestDetector):  # which may count one real axis
        bits = detector._num_bits_per_symbol * (1 + getattr(detector, "_use_real_rep", True))
        return Settings(output, hard_out, None, int(bits))
    return Settings(output, hard_out, None, None)


def equalizer_of(detector: Any) -> str | None:
    """The name of Sionna's equalizer that a detector is, or that its `LinearDetector` holds."""
    held = detector._equalizer if isinstance(detector, mimo.LinearDetector) else detector
    return next((x for x in ("lmmse", "zf", "mf") if held is getattr(mimo, f"{x}_equalizer")), None)


def _warn_of_wrong_levels(detector: KBestDetector, bits: int) -> None:
    """Warn if a K-best detector searches other levels than the constellation's.

    Sionna 2.2 scales the L levels of the real form by `torch.std`, which divides by L − 1.
    """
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


def check_detector(
    detector: Any,
    points: Constellation,
    precision: str,
    soft: bool,
    stream_bits: tuple[int, ...] | None = None,
) -> None:
    """Refuse a detector that is known not to fit the link, whose `stream_bits` may differ."""
    if not callable(detector) or isinstance(detector, type):
        raise TypeError(
            '`detector` must be a detector instance, such as RKCDDetector("bit", '
            f"num_bits_per_symbol=4), but got {detector!r}."
        )
    own = settings_of(detector)
    sent = list(stream_bits) if stream_bits else points.num_bits_per_symbol
    expected = list(own.stream_bits) if own.stream_bits else own.bits
    if expected not in (None, sent):
        raise ValueError(
            f"`detector` is for {expected} bits per symbol, but the link sends {sent}. Give both "
            "the same `num_bits_per_symbol`."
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
