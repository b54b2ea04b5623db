"""The quadrature of tODE-MMSE's integral, shared by layer and theory."""

import functools
from typing import NamedTuple

import numpy as np

from . import Schedule

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(10)
# Panels shrink by this factor towards an end. With 10 Gauss points each, exp(−λ·lag) is then
# integrated to about 1e-10, whatever λ.
_GRADING = 3.0
MAX_EXPONENT = 1e13  # the largest a·(end − start) that a rule resolves

# The layout of `as_polynomials`. The pieces reach from z = −700 to `MAX_EXPONENT`.
PIECE_WIDTH, GROWING_PIECES, PIECES, TERMS = 0.25, 27, 147, 12


def graded_rule(length: float, depth: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, length] that resolve features near 0 down to depth·length."""
    panels = int(np.ceil(-np.log(depth) / np.log(_GRADING)))
    edges = length * np.append(0.0, _GRADING ** np.arange(-panels, 1.0))
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _POINTS)).ravel(), (half * _WEIGHTS).ravel()


class QuadratureRule(NamedTuple):
    """The nodes and weights for the flow's decay over an interval [start, end].

    With F the schedule's integral and a = λ + σ², the state at `start` decays by
    exp(−a·(end − start) − `total`), and

        ∫ exp(−a·(end − u) − (F(end) − F(u))) du = Σ `weight`·exp(−a·`lag` − `decay`).

    No exponent is positive, unlike in the paper's form, which overflows.
    """

    lag: np.ndarray
    weight: np.ndarray
    decay: np.ndarray
    total: float


def rule(schedule: Schedule, start: float, end: float) -> QuadratureRule:
    """The quadrature rule of a schedule over an interval.

    The rule is graded at both ends: F is near-singular at 0, and a large λ sees only `end`.
    """
    half = (end - start) / 2
    early, early_weight = graded_rule(half, 1e-8)
    late, late_weight = graded_rule(half, 1 / MAX_EXPONENT)
    first, last = schedule.integral(np.array([start, end]))
    return QuadratureRule(
        lag=np.concatenate([2 * half - early, late]),
        weight=np.concatenate([early_weight, late_weight]),
        decay=last - schedule.integral(np.concatenate([start + early, end - late])),
        total=float(last - first),
    )


def as_polynomials(lag: np.ndarray, weight: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """A table [PIECES, TERMS] of polynomials for φ(z) = Σ `weight`·exp(−z·`lag` − `decay`).

    The lags run from 0 to 1.

    The table holds (1 + |z|)·exp(min(z, 0))·φ(z), as a function of u = ±ln(1 + |z|). On either
    side of 0 that is a Laplace transform, and so analytic for |Im u| < π/2. Interpolation on pieces
    of the width 1/4 then gains a factor of 25 with each term, and 12 terms reach double precision.
    Each polynomial has its coefficients in ascending order, and spans its piece from −1 to 1.
    """
    return _polynomials(np.stack([lag, np.log(weight) - decay]).tobytes())


@functools.lru_cache(maxsize=32)
def _polynomials(terms: bytes) -> np.ndarray:
    lag, log_weight = np.frombuffer(terms).reshape(2, -1)
    nodes = np.polynomial.chebyshev.chebpts1(TERMS)
    u = (np.arange(PIECES) - GROWING_PIECES + (nodes[:, None] + 1) / 2) * PIECE_WIDTH
    size = np.expm1(np.abs(u))
    lags = np.where(u[..., None] < 0, 1 - lag, lag)
    values = (1 + size) * np.exp(log_weight - size[..., None] * lags).sum(-1)
    return np.polynomial.polynomial.polyfit(nodes, values, TERMS - 1).T
