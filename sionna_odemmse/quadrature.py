"""The quadrature of tODE-MMSE's integral, shared by layer and theory."""

from typing import NamedTuple

import numpy as np

from .schedules import Schedule

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(10)
# Panels shrink by this factor towards an end. With 10 Gauss points each, exp(−λ·lag) is then
# integrated to about 1e-10, whatever λ.
_GRADING = 3.0


def graded_rule(length: float, depth: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, length] that resolve features near 0 down to depth·length."""
    panels = int(np.ceil(-np.log(depth) / np.log(_GRADING)))
    edges = length * np.append(0.0, _GRADING ** np.arange(-panels, 1.0))
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _POINTS)).ravel(), (half * _WEIGHTS).ravel()


class Kernel(NamedTuple):
    """What the flow forgets over an interval [start, end], apart from the constant rate.

    With F the schedule's integral and a = λ + σ², the state at `start` decays by
    exp(−a·(end − start) − `total`), and

        ∫ exp(−a·(end − u) − (F(end) − F(u))) du = Σ `weight`·exp(−a·`lag` − `decay`).

    No exponent is positive, unlike in the paper's form, which overflows.
    """

    lag: np.ndarray
    weight: np.ndarray
    decay: np.ndarray
    total: float


def kernel(schedule: Schedule, start: float, end: float) -> Kernel:
    """The rule is graded at both ends: F is near-singular at 0, and a large λ sees only `end`."""
    half = (end - start) / 2
    early, early_weight = graded_rule(half, 1e-8)
    late, late_weight = graded_rule(half, 1e-13)
    first, last = schedule.integral(np.array([start, end]))
    return Kernel(
        lag=np.concatenate([2 * half - early, late]),
        weight=np.concatenate([early_weight, late_weight]),
        decay=last - schedule.integral(np.concatenate([start + early, end - late])),
        total=float(last - first),
    )
