"""A batch of channels as the eigenvalues of HᴴH, on which every formula works."""

from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..utils import checks
from ..utils.arrays import as_array
from ..utils.checks import Init
from ..utils.numerics import RESOLUTION


class Modes(NamedTuple):
    """The eigenvalues of HᴴH, with the noise variance and η of each, all [..., n]."""

    values: np.ndarray  # λ, descending
    no: np.ndarray
    eta: np.ndarray

    @classmethod
    def of(cls, h: ArrayLike, no: ArrayLike, eta: ArrayLike | None = None) -> "Modes":
        h = checked_channel(h)
        # Squared singular values keep small eigenvalues accurate, and those of n > m exactly 0.
        values = np.zeros((*h.shape[:-2], h.shape[-1]))
        roots = np.linalg.svd(h, compute_uv=False)
        is_rounding = roots < RESOLUTION * h.shape[-1] * roots[..., :1]
        values[..., : roots.shape[-1]] = np.where(is_rounding, 0, roots**2)
        arrays = [values]
        for name, given in (("no", no), ("eta", no if eta is None else eta)):
            array = checks.non_negative_array(name, given)
            try:
                arrays = list(np.broadcast_arrays(*arrays, array[..., None]))
            except ValueError:
                raise ValueError(
                    f"`{name}` must be a scalar or broadcast against the batch shape "
                    f"{arrays[0].shape[:-1]}, but got shape {array.shape}."
                ) from None
        return cls(*arrays)

    @property
    def rate(self) -> np.ndarray:
        return self.values + self.eta

    def mse(self, q: np.ndarray) -> np.ndarray:
        """The MSE of x = q(G)·b. As a sum of squares it cannot cancel, unlike the printed forms."""
        return np.sum((1 - self.values * q) ** 2 + self.no * self.values * q**2, -1)

    def mmse(self) -> np.ndarray:
        return np.sum(ratio(self.no, self.values + self.no, 1.0), -1)


def checked_channel(h: ArrayLike) -> np.ndarray:
    array = as_array(h)
    if array.dtype.kind not in "iufc":
        raise TypeError(f"`h` must be a numeric array, but got {h!r:.80}.")
    if array.ndim < 2 or 0 in array.shape[-2:]:
        raise ValueError(f"`h` must have shape [..., m, n] with m, n > 0, but got {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError("`h` must be finite, but holds NaN or Inf. Leave those channels out.")
    return array.astype(np.complex128)


def ratio(top: ArrayLike, bottom: np.ndarray, at_zero: ArrayLike) -> np.ndarray:
    """The quotient top / bottom, or `at_zero` where the bottom is 0.

    That is the limit for a silent mode without noise.
    """
    return np.where(bottom != 0, top / np.where(bottom != 0, bottom, 1), at_zero)


def start_gain(init: Init) -> float:
    """The gain q of the initial state: 1 for the matched filter, and 0 for zeros."""
    return float(checks.choice("init", init, get_args(Init)) == "matched_filter")
