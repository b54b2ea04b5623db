"""An unbiased estimate and its variance, from the equilibrium of a saturating flow.

Each real coordinate is freed in turn, while the other saturated ones stay where they are. That
makes it a linear function of b̂. In an ideal circuit with η = 0, its variance is σ²/(2d), where d
is its Schur complement in G against the free coordinates.
"""

from ..backend import ops
from ..backend.ops import Tensor
from ..core.real_form import complex_rows, pairs, real_matrix
from .box import Box, free_factor
from .storage import Stored


def unbiased(stored: Stored, box: Box, side: Tensor, mismatch: Tensor) -> tuple[Tensor, Tensor]:
    """The estimate x_hat and its no_eff [C, K, n]. A saturated coordinate is `mismatch` off."""
    gram, signal, noise = (
        ops.cast(real_matrix(x), side.dtype)[:, None]
        for x in (stored.system.gram, stored.signal, stored.noise)
    )
    free, fixed = 1 - ops.abs(side), side * box.limit
    identity = ops.eye(side.shape[-1], dtype=side.dtype)
    # Row i of the filter is that of the inverse of A on the free coordinates and i, up to a factor.
    root = ops.triangular_solve(free_factor(box, free), identity) * free[..., None, :]
    inverse, held = ops.matmul(root, root, transpose_a=True), 1 - free[..., None]
    rows = inverse + held * (identity - ops.matmul(box.a[:, None], inverse))

    response = ops.matmul(rows, gram)
    gain = ops.diagonal(response)
    others = response * (1 - identity)
    x = ops.matmul(rows, box.b[..., None]) - ops.matmul(others, fixed[..., None])
    variance = (
        ops.sum(others**2 * (free / 2 + (1 - free) * mismatch**2)[..., None, :], -1)
        + ops.sum((ops.matmul(rows, signal) - response) ** 2, -1) / 2
        + ops.maximum(ops.sum(ops.matmul(rows, noise) * rows, -1), 0) / 2
    )
    gain = ops.where(ops.abs(gain) > 1e-30, gain, 1e-30)
    return complex_rows(x[..., 0] / gain), ops.sum(pairs(variance / gain**2), -1)
