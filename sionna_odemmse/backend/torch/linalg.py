"""Operations on batches of matrices. Like TensorFlow's, a failed one gives NaN."""

import math
from collections.abc import Callable
from typing import Any

import torch

from ..derived import keep, unrounded
from .gradients import has_tangent
from .marks import usual
from .tensors import Tensor, device, is_finite, on

adjoint, diag = torch.adjoint, torch.diag_embed

# CUDA is reported to fail beyond about 32,000 matrices of an eigensolver, and beyond 524,280
# columns of a triangular solve.
_MAX_MATRICES, _MAX_COLUMNS = 2**14, 2**18


def swap(x: Tensor) -> Tensor:
    return x.mT


def diagonal(x: Tensor) -> Tensor:
    return x.diagonal(dim1=-2, dim2=-1)


def _rounds_products(x: Tensor) -> bool:
    """Whether the user has let float32 products round their factors to 10 bits or fewer."""
    library = torch.backends.mkldnn if x.is_cpu else torch.backends.cuda
    return (x.is_cpu or x.is_cuda) and library.matmul.fp32_precision in ("tf32", "bf16")


_unrounded = unrounded(_rounds_products)


@_unrounded
def cholesky(x: Tensor) -> Tensor:
    factor, failure = torch.linalg.cholesky_ex(x)
    return keep(usual(failure == 0), factor, math.nan)


@_unrounded
def triangular_solve(lower: Tensor, x: Tensor, adjoint: bool = False) -> Tensor:
    if x.shape[-1] > _MAX_COLUMNS:
        pieces = x.split(_MAX_COLUMNS, -1)
        return torch.cat([triangular_solve(lower, part, adjoint=adjoint) for part in pieces], -1)
    return torch.linalg.solve_triangular(lower.mH if adjoint else lower, x, upper=adjoint)


@_unrounded
def matmul(
    a: Tensor,
    b: Tensor,
    *,
    transpose_a: bool = False,
    transpose_b: bool = False,
    adjoint_a: bool = False,
    adjoint_b: bool = False,
) -> Tensor:
    a = a.mH if adjoint_a else a.mT if transpose_a else a
    b = b.mH if adjoint_b else b.mT if transpose_b else b
    return torch.bmm(a, b) if a.ndim == b.ndim == 3 and len(a) == len(b) else a @ b


def gram(h: Tensor) -> Tensor:
    return matmul(h, h, adjoint_a=True)


class _Solve(torch.autograd.Function):
    """The results of `as_solve`, with a gradient of products that can be differentiated again.

    With X = A⁻¹, that of A is −X·X̄·X. The product X̄·X needs no G, since G·X = I − ridge·X off the
    diagonal. On the diagonal that would cancel, but there G·X is one of the results.
    """

    @staticmethod
    def forward(ctx: Any, function: Any, gram: Tensor, ridge: Tensor, column: Tensor) -> Any:
        found = function(gram, ridge, column)
        ctx.save_for_backward(ridge, *found[:4])
        ctx.set_materialize_grads(False)  # X itself has one only in a second derivative
        ctx.place = device()
        return tuple(found)

    @staticmethod
    def backward(ctx: Any, inverse_up: Tensor | None, *ups: Tensor | None) -> Any:
        ridge, inverse, own, gain, solution = ctx.saved_tensors
        own_up, gain_up, solution_up, volume_up = (
            torch.zeros_like(x) if up is None else up
            for x, up in zip((own, gain, solution, own[..., 0]), ups, strict=True)
        )
        with on(ctx.place):
            inner = (gain_up * ridge - own_up)[..., None] * inverse  # −X̄·X
            diagonal(inner).copy_(volume_up[..., None] - own_up * own - gain_up * gain)
            if inverse_up is not None:
                inner -= matmul(inverse_up, inverse)
            if solution.shape[:-1] == own.shape:
                inner.addcmul_(solution_up, solution.mH, value=-1)
            else:
                inner -= (solution_up * solution.mH).sum_to_size(inner.shape)
            matrix_up = matmul(inverse, inner)
            ridge_up = diagonal(matrix_up).real.clone()
            gram_up = matrix_up.addcmul_(gain_up[..., None], inverse)
            return None, gram_up, ridge_up, matmul(inverse, solution_up)


def as_solve(
    function: Callable[..., list[Tensor]], gram: Tensor, ridge: Tensor, column: Tensor
) -> list[Tensor]:
    if has_tangent([gram, ridge, column]):
        return function(gram, ridge, column)
    return list(_Solve.apply(function, gram, ridge, column))


def eigvalsh(x: Tensor) -> Tensor:
    if len(x) > _MAX_MATRICES:
        return torch.cat([*map(eigvalsh, x.split(_MAX_MATRICES))])
    finite = is_finite(x).all((-2, -1))
    return keep(finite, torch.linalg.eigvalsh(keep(finite, x)), math.nan)


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    if len(x) > _MAX_MATRICES:
        values, vectors = zip(*map(eigh, x.split(_MAX_MATRICES)), strict=True)
        return torch.cat(values), torch.cat(vectors)
    finite = is_finite(x).all((-2, -1))
    values, vectors = torch.linalg.eigh(keep(finite, x.detach()))
    return keep(finite, values, math.nan), vectors
