"""A smooth weight on [0, 1] as polynomials on halves, quarters, eighths and so on."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import Schedule, final_excess, quadrature

# For each depth d from 0, the pieces [i, i + 1]/2ᵈ by their number i. Each is a polynomial on
# [0, 1], with its coefficients in ascending order.
Pieces = list[dict[int, np.ndarray]]

_DEGREE, _MAX_DEPTH = 7, 60
_LEAST_TOLERANCE = 1e-10  # as that of `quadrature`


def _split(weight: Callable[[np.ndarray], np.ndarray], tolerance: float) -> Pieces:
    """Halve each piece until its error is the share `tolerance` of the integral up to its end.

    On a piece that is short beside its lag, each mode is itself a polynomial, or has decayed. The
    error of a least-squares fit is orthogonal to that, and so does not count.
    """
    short, tolerance = int(tolerance ** (-1 / (_DEGREE + 1))), max(tolerance, _LEAST_TOLERANCE)
    half, half_weights = quadrature.graded_rule(0.5, 1e-8)
    nodes, weights = np.append(half, 1 - half), np.tile(half_weights, 2)
    pieces: Pieces = []
    waiting, total = [(0, 0)], 0.0
    while waiting:
        depth, number = waiting.pop()
        values = weight((number + nodes) / 2**depth)
        fit = np.polynomial.polynomial.polyfit(nodes, values, _DEGREE, w=weights**0.5)
        misfit = np.abs(np.polynomial.polynomial.polyval(nodes, fit) - values)
        error, integral = (weights @ x / 2**depth for x in (misfit, values))
        if error >= tolerance * (total + integral) and number < short and depth < _MAX_DEPTH:
            waiting += [(depth + 1, 2 * number + 1), (depth + 1, 2 * number)]
        else:
            pieces += [{} for _ in range(len(pieces), depth + 1)]
            pieces[depth][number], total = fit, total + integral
    return pieces


def transient_decay(
    schedule: Schedule | None, start: float, end: float, power: int, tolerance: float
) -> tuple[float, Pieces]:
    """How much a schedule damps what entered the flow, beyond what its final η does.

    Returns the factor for the state at `start`, and that for an entry at any lag before `end`, as
    a function of lag/(end − start). With `power` 2, the second is that for a variance.
    """
    if schedule is None or start == end:
        return 1.0, [{0: np.ones(1)}]

    def exponent(share: Any) -> np.ndarray:
        lag = share * (end - start)
        later = schedule.integral(np.array([end])) - schedule.integral(np.maximum(end - lag, start))
        return final_excess(schedule) * lag - later

    whole = np.exp(exponent(np.ones(1))).item()
    return whole, _split(lambda x: np.exp(power * exponent(x)), tolerance)


def as_table(pieces: Pieces) -> np.ndarray:
    """The number of pieces, their greatest depth and their terms, and then a row for each piece.

    A row is a depth and its coefficients. The longest lags come first.
    """
    rows = [(k / 2**d, [d, *x]) for d, own in enumerate(pieces) for k, x in own.items()]
    table = np.array([row for _, row in sorted(rows, reverse=True)])
    return np.append([len(table), len(pieces) - 1, table.shape[1] - 1], table)
