"""Runs a linear solver and chooses how to find the quality of its estimate."""

from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core.system import System
from ..solvers.polish import polish
from ..solvers.problem import LinearSolver, Matrix, Solution, for_filter, for_vectors
from . import large_system, probes, quality
from .quality import Quality

METHODS = ("auto", "exact", "fast")

# "auto" is exact up to these numbers of streams.
# Probes measure the MMSE estimate well, and any other less well.
_MAX_EXACT_MMSE = 32
_MAX_EXACT_OTHER = 64
# Probes only measure a variance, and so may stop well before the data.
_PROBE_SLACK = 25.0


class Result(NamedTuple):
    solution: Solution
    quality: Quality


def affordable(streams: int, mmse: bool) -> bool:
    """Whether "auto" takes the exact method when the filter has to be found step by step."""
    return streams <= (_MAX_EXACT_MMSE if mmse else _MAX_EXACT_OTHER)


def equalize(system: System, solver: LinearSolver, method: str) -> Result:
    """The raw estimate and its quality.

    Which method serves a channel depends on that channel alone, never on its neighbours.
    """
    matrix = solver.matrix(system)
    mmse = solver.settles and solver.regularisation.is_mmse
    if method == "exact" or (
        method == "auto" and (affordable(system.streams, mmse) or solver.direct)
    ):
        return _exact(solver, matrix)

    prediction = large_system.predict(system)
    solution = solver.solve(for_vectors(matrix, system.matched))
    symbols, rhs = probes.transmit(system)
    formula = mmse and large_system.applies(system.streams, system.antennas)
    predicted = prediction.trusted & solution.converged & formula
    # Where the formula serves, b = 0 ends the probes' solve at once.
    x = solver.solve(for_vectors(matrix, ops.keep(~predicted, rhs), _PROBE_SLACK)).x
    found = probes.of_any(system, symbols, x, prediction.sinr)
    if mmse:
        found = _select(
            solution.converged, probes.of_mmse(system, symbols, x, prediction.sinr), found
        )
    return Result(solution, _select(predicted, Quality.of_mmse(prediction.sinr), found))


def _exact(solver: LinearSolver, matrix: Matrix) -> Result:
    """Solve for the filter P itself, once for all the vectors that share it."""
    system, solution = matrix.system, solver.solve(for_filter(matrix))
    columns = solution.x
    if solver.settles:
        columns = polish(matrix, solver.regularisation.at(system), solution)
    x = ops.matmul(system.matched, columns)
    return Result(solution._replace(x=x), quality.exact(system, columns))


def _select(mask: Tensor, chosen: ops.T, other: ops.T) -> ops.T:
    return ops.map_structure(lambda a, b: ops.where(ops.lead(mask, a), a, b), chosen, other)
