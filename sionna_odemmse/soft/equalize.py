"""Runs a linear solver and chooses how to find the quality of its estimate."""

from typing import NamedTuple

from ..core import ops
from ..core.ops import Tensor
from ..core.products import rows_times
from ..core.system import System
from ..solvers.polish import polish
from ..solvers.problem import LinearSolver, Matrix, Solution, for_filter, for_vectors
from . import large_system, probes, quality
from .quality import Quality

METHODS = ("auto", "exact", "fast")

# "auto" is exact up to these numbers of streams, wherever the large-system formula does not apply.
# Probes measure the MMSE estimate well, and any other less well.
_MAX_EXACT_MMSE = 32
_MAX_EXACT_OTHER = 64
# Probes only measure a variance, and so may stop well before the data.
_PROBE_SLACK = 25.0


class Result(NamedTuple):
    solution: Solution
    quality: Quality


def equalize(system: System, solver: LinearSolver, method: str) -> Result:
    """The raw estimate and its quality.

    Which method serves a channel depends on that channel alone, never on its neighbours. They only
    decide whether a branch that no channel needs can be skipped.
    """
    matrix = solver.matrix(system)
    mmse = solver.settles and solver.regularisation.is_mmse
    affordable = system.streams <= (_MAX_EXACT_MMSE if mmse else _MAX_EXACT_OTHER)
    formula = mmse and large_system.applies(system.streams, system.antennas)
    go_exact = method == "auto" and (affordable or solver.direct)
    if method == "exact" or (go_exact and (solver.direct or not formula)):
        return _exact(solver, matrix)

    prediction = large_system.predict(system)
    # Where the exact method is sure to take over, b = 0 ends this solve at once.
    superseded = formula and go_exact
    rhs = ops.keep(prediction.trusted, system.matched) if superseded else system.matched
    solution = solver.solve(for_vectors(matrix, rhs))
    if not formula:
        return _probed(solver, matrix, solution, prediction.sinr, mmse)
    cheap = Result(solution, Quality.of_mmse(prediction.sinr))
    good = prediction.trusted & solution.converged

    def mended() -> Result:
        if go_exact:
            return _select(good, cheap, _exact(solver, matrix))
        return _select(good, cheap, _probed(solver, matrix, solution, prediction.sinr, mmse))

    return ops.differentiable_cond(ops.all(good), lambda: cheap, mended)


def _exact(solver: LinearSolver, matrix: Matrix) -> Result:
    """Solve for the filter P itself, once for all the vectors that share it."""
    system, solution = matrix.system, solver.solve(for_filter(matrix))
    columns = solution.x
    if solver.settles:
        columns = polish(matrix, solver.regularisation.at(system), solution)
    x = rows_times(system.matched, columns)
    return Result(solution._replace(x=x), quality.exact(system, columns))


def _probed(
    solver: LinearSolver, matrix: Matrix, solution: Solution, sinr: Tensor, mmse: bool
) -> Result:
    system = matrix.system
    symbols, rhs = probes.transmit(system)
    x = solver.solve(for_vectors(matrix, rhs, _PROBE_SLACK)).x
    measured = probes.of_any(system, symbols, x, sinr)
    if mmse:
        measured = _select(solution.converged, probes.of_mmse(system, symbols, x, sinr), measured)
    return Result(solution, measured)


def _select(mask: Tensor, chosen: ops.T, other: ops.T) -> ops.T:
    return ops.map_structure(lambda a, b: ops.where(ops.lead(mask, a), a, b), chosen, other)
