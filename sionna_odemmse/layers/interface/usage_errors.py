"""Recognises a layer that is used like another of Sionna's blocks, and shows the right way."""

from collections.abc import Iterable
from typing import Any

from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import ResourceGrid


def _wrap(layer: str) -> str:
    return (
        f"{layer} works on (y, h, s). For a resource grid, wrap it: sionna.phy.ofdm.OFDMDetector("
        f'{layer}("bit", "app", "qam", 4), "bit", resource_grid, stream_management). That is also '
        "what PUSCHReceiver takes as its mimo_detector. With priors, the wrapper is "
        'OFDMDetectorWithPrior, and with output="equalized" it is OFDMEqualizer.'
    )


def check_arguments(layer: str, output: Any, arguments: Iterable[Any]) -> None:
    """Refuse the constructor's arguments of an OFDM detector, or those of `LinearDetector`."""
    if any(isinstance(x, ResourceGrid | StreamManagement) for x in (output, *arguments)):
        raise TypeError(f"A resource grid or stream management was given, but {_wrap(layer)}")
    if isinstance(output, str) and output in ("lmmse", "zf", "mf"):
        raise ValueError(
            f"`output` must be one of 'bit', 'symbol', 'equalized', but got {output!r}. {layer} "
            "takes the arguments of LinearDetector without the first, its equalizer."
        )


def check_call(y: Any, h: Any) -> None:
    """Refuse a call without y or h, such as one with all inputs in one list."""
    if h is None and isinstance(y, list | tuple):
        raise TypeError(
            "Pass y, h, s as separate arguments: layer(y, h, s), not layer([y, h, s]) as before "
            "Sionna 1.0."
        )
    if y is None or h is None:
        raise ValueError("`y` and `h` must have shape [..., m] and [..., m, n], but one is None.")


def check_not_a_grid(layer: str, y: Any, h: Any, more: int) -> None:
    """Refuse the arguments of an OFDM detector: y of rank 5, h of rank 7, and two more."""
    if more > 1 and [len(getattr(x, "shape", ())) for x in (y, h)] == [5, 7]:
        raise TypeError(f"The call has the arguments of an OFDM detector, but {_wrap(layer)}")
