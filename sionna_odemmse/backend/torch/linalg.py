"""Operations on batches of matrices. Like TensorFlow's, a failed one gives NaN."""

import math

import torch

from ..derived import keep, unrounded
from .tensors import Tensor, is_finite

adjoint, diag = torch.adjoint, torch.diag_embed


def swap(x: Tensor) -> Tensor:
    return x.mT


def diagonal(x: Tensor) -> Tensor:
    return x.diagonal(dim1=-2, dim2=-1)


def _rounds_products(x: Tensor) -> bool:
    """Whether the user has let float32 products round their factors to 10 bits or fewer."""
    library = torch.backends.mkldnn if x.is_cpu else torch.backends.cuda
    return library.matmul.fp32_precision in ("tf32", "bf16")


_unrounded = unrounded(_rounds_products)


@_unrounded
def cholesky(x: Tensor) -> Tensor:
    factor, failure = torch.linalg.cholesky_ex(x)
    return keep(failure == 0, factor, math.nan)


@_unrounded
def triangular_solve(lower: Tensor, x: Tensor, adjoint: bool = False) -> Tensor:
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
    return a @ (b.mH if adjoint_b else b.mT if transpose_b else b)


def gram(h: Tensor) -> Tensor:
    return matmul(h, h, adjoint_a=True)


def eigvalsh(x: Tensor) -> Tensor:
    finite = is_finite(x).all((-2, -1))
    return keep(finite, torch.linalg.eigvalsh(keep(finite, x)), math.nan)


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    finite = is_finite(x).all((-2, -1))
    values, vectors = torch.linalg.eigh(keep(finite, x.detach()))
    return keep(finite, values, math.nan), vectors
