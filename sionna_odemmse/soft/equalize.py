"""Runs a linear solver and chooses how to find the quality of its estimate."""

from typing import Literal, NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core.cost import Cost
from ..core.system import System
from ..solvers.polish import polish
from ..solvers.problem import LinearSolver, Matrix, Solution, for_filter, for_vectors
from . import large_system, probes, quality
from .quality import Quality

SoftOutput = Literal["auto", "exact", "fast", "diagonal"]

# "auto" is exact up to these numbers of streams.
# Probes measure the MMSE estimate well, and any other less well.
_MAX_EXACT_MMSE = 32
_MAX_EXACT_OTHER = 64
# Probes only measure a variance, and so may stop well before the data.
_PROBE_SLACK = 25.0


class Result(NamedTuple):
    solution: Solution
    quality: Quality


def _is_mmse(solver: LinearSolver) -> bool:
    return solver.settles and solver.regularisation.is_mmse


def choose(asked: str, solver: LinearSolver, streams: int, exact_is_cheap: bool) -> str:
    """The method of the soft output, for a layer's argument `soft_output`."""
    if asked != "auto":
        return asked
    affordable = streams <= (_MAX_EXACT_MMSE if _is_mmse(solver) else _MAX_EXACT_OTHER)
    return "exact" if exact_is_cheap or solver.direct or affordable else "fast"


def equalize(system: System, solver: LinearSolver, method: str) -> Result:
    """The raw estimate and its quality, by the method "exact", "fast", "probes" or "diagonal".

    Which formula serves a channel depends on that channel alone, never on its neighbours.
    """
    matrix, mmse = solver.matrix(system), _is_mmse(solver)
    if method == "exact":
        return _exact(solver, matrix)

    solution = solver.solve(for_vectors(matrix, system.matched))
    if method == "diagonal":
        return Result(solution, quality.diagonal(system))

    prediction = large_system.predict(system)
    symbols, rhs = probes.transmit(system, method)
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


def cost(solver: LinearSolver, method: str, own: Cost, n: int, m: int) -> float:
    """The multiplications of the soft output, for a solver with this cost of its `own`.

    A solver may have a cheaper way to the exact one of the MMSE estimate.
    """
    mmse = _is_mmse(solver)
    if method == "diagonal":
        return 2 * n
    if method == "exact" and mmse:
        return own.soft_output or n * own.per_vector + 2 * n
    if method == "exact":  # the filter P, and then P·G
        return n * own.per_vector + 4 * n * n * (n + 1) + 2 * n
    model, probe = 3 * n * n + 20 * n, 4 * n * (n + m) + own.per_vector + 14 * n
    return model if mmse and large_system.applies(n, m) else model + probes.count(method, n) * probe


def _exact(solver: LinearSolver, matrix: Matrix) -> Result:
    """Solve for the filter P itself, once for all the vectors that share it."""
    system = matrix.system
    solution = solver.solve(for_filter(matrix, judged=not (solver.direct and solver.settles)))
    columns = solution.x
    if solver.settles:
        columns = polish(matrix, solver.regularisation.at(system), solution)
    x = ops.matmul(system.matched, columns)
    return Result(solution._replace(x=x), quality.exact(system, columns))


def _select(mask: Tensor, chosen: ops.T, other: ops.T) -> ops.T:
    return ops.map_structure(lambda a, b: ops.where(ops.lead(mask, a), a, b), chosen, other)
