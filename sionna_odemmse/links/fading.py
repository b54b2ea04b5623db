"""Channel models. Each is a function (frames, uses) → H [frames·uses, m, n]."""

from collections.abc import Callable
from typing import Any

from sionna.phy.channel import GenerateFlatFadingChannel, KroneckerModel, exp_corr_mat

from .. import _checks
from ..backend.ops import Tensor

Fading = Callable[[Any, int], Tensor]


def correlated(
    n: int, m: int, tx_corr: float, rx_corr: float, model: Any, precision: str
) -> Fading:
    """Rayleigh fading, new for every use, with Kronecker's or any other correlation model."""
    sides = [
        exp_corr_mat(value, size, precision=precision) if value else None
        for value, size in (
            (_checks.correlation("tx_corr", tx_corr), n),
            (_checks.correlation("rx_corr", rx_corr), m),
        )
    ]
    if model is None:
        model = KroneckerModel(*sides)
    elif tx_corr or rx_corr:
        raise ValueError("Give `spatial_corr`, or `tx_corr` and `rx_corr`, but not both.")
    elif not callable(model):
        raise TypeError(
            "`spatial_corr` must be a Sionna correlation model, such as KroneckerModel(r_tx, "
            f"r_rx), but got {type(model).__name__}."
        )
    generate = GenerateFlatFadingChannel(n, m, model, precision=precision)
    return lambda frames, uses: generate(frames * uses)
