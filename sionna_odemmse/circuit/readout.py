"""The flow in an imperfect circuit: its states, and soft output that counts the hardware's error.

The soft output knows what was stored, as a receiver does that reads its array back once. It uses
that for each stream's gain and variance, and never to correct the circuit's estimate.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..core.real_form import complex_rows, real_matrix, real_rows
from ..core.system import Draw, System, negligible
from ..soft import quality
from ..soft.quality import Quality
from ..solvers.flow_exact import ExactFlow
from ..solvers.flow_stepped import Saturation, SteppedFlow
from ..solvers.problem import Matrix, Problem, Solution, for_filter, for_vectors
from . import UNSTABLE, Circuit, can_be_unstable, saturated, step
from . import box as boxes
from .analog import AnalogNoise
from .storage import converter_range, rounded, store, with_gram

_MAX_EXCHANGES = 500
# A state that is still on its way lacks some of the equilibrium's noise, and so the two errors do
# not quite add up. The share is a fit, between circuits with much and with little noise.
_OVERLAP = 0.3


class Readout(NamedTuple):
    x: Tensor  # [C, K, n]
    x_hat: Tensor
    no_eff: Tensor  # [C, K or 1, n]
    iterations: Tensor  # [C]
    converged: Tensor  # [C, K or 1]
    exists: Tensor  # [C]


class _Hardware:
    """One draw of the circuit for each channel. `settles` says that it is read once settled."""

    def __init__(
        self,
        system: System,
        circuit: Circuit,
        solver: ExactFlow | SteppedFlow,
        analog_noise: float,
        draw: Draw,
        settles: bool,
    ) -> None:
        self._circuit, self._solver, self._intensity = circuit, solver, analog_noise
        self._draw, self._active, self._settles = draw, system.active, settles
        self._stored, self._stable = store(system, circuit, draw), system.all_true
        if can_be_unstable(circuit):
            loop = self._loop(self._stored.system).detached().dense()
            self._stable = ops.real(ops.eigvalsh(loop))[:, 0] > 0
        # A search for the settled state gets a harmless matrix in place of an unstable one.
        gram = ops.where(self._stable[:, None, None], self._stored.system.gram, system.gram)
        self._settling = with_gram(self._stored.system, gram)
        self._system = self._settling if settles else self._stored.system

    def _loop(self, system: System) -> Matrix:
        return Matrix.of(system, self._solver.regularisation.at(system), precondition=False)

    def _readout(self, solution: Solution, x_hat: Tensor, no_eff: Tensor) -> Readout:
        return Readout(
            solution.x,
            x_hat,
            no_eff,
            ops.keep(self._stable, solution.iterations, UNSTABLE),
            solution.converged & self._stable[:, None],
            solution.stable & (self._stable | (not self._settles)),
        )


class LinearHardware(_Hardware):
    def _analog(self) -> AnalogNoise:
        return AnalogNoise(self._solver.flow, self._system, self._intensity, self._draw)

    def _output(
        self, columns: Tensor, noise: Tensor | None, t: float | None
    ) -> tuple[Tensor, Quality]:
        """What the filter P makes of b̂, after the analog `noise` and the output converter."""
        stored = self._stored
        others = 1 - ops.eye(columns.shape[-1], dtype=self._system.power.dtype)
        x = ops.matmul(self._system.matched, columns)
        response = ops.matmul(stored.signal, columns, transpose_a=True)
        spread = ops.matmul(stored.noise, columns, transpose_a=True) * ops.conj(columns)
        variance = ops.sum(ops.abs2(response) * others, 1) + ops.maximum(
            ops.sum(ops.real(spread), 1), 0
        )
        gain, variance = ops.keep(self._active, ops.diagonal(response))[:, None], variance[:, None]
        if noise is not None:
            x, variance = x + noise, variance + self._analog().variance(t)
        if (bits := self._circuit.output_bits) is not None:
            full_scale = converter_range(ops.abs2(gain) + variance)
            x, variance = rounded(x, full_scale, bits), variance + step(full_scale, bits) ** 2 / 6
        return x, Quality(gain, variance)

    def _filter_problem(self) -> Problem:
        problem = for_filter(self._solver.matrix(self._system))
        identity = ops.eye(self._system.streams, dtype=problem.rhs.dtype)
        return problem._replace(rhs=ops.broadcast_to(identity, ops.dims(problem.rhs)))

    def read(self) -> Readout:
        solution, t = self._solver.solve(self._filter_problem()), self._solver.flow.t
        x, found = self._output(
            solution.x, self._analog().sample(t) if self._intensity else None, t
        )
        solution = solution._replace(x=x, converged=solution.converged[:, None])
        return self._readout(solution, *quality.unbiased(x, found))

    def at_times(self, times: np.ndarray) -> tuple[Tensor, Tensor]:
        filters, exists = self._solver.at_times(self._filter_problem(), times)
        path = self._analog().path(times.tolist()) if self._intensity else [None] * len(times)
        return ops.stack(
            [self._output(filters[k], path[k], float(t))[0] for k, t in enumerate(times)]
        ), exists


class SaturatingHardware(_Hardware):
    """A saturating flow has no closed form in time, so the exact solver takes fine RK4 steps."""

    def __init__(self, *common: Any, limit: Tensor, outermost: Tensor, max_iter: int) -> None:
        """`outermost` is the constellation's largest coordinate."""
        super().__init__(*common)
        self._limit, self._outermost, self._max_iter = limit, outermost, max_iter

    def _stepped(self, intensity: float) -> SteppedFlow:
        solver, exact = self._solver, isinstance(self._solver, ExactFlow)
        if not isinstance(solver, SteppedFlow):
            solver = SteppedFlow(solver.flow, "rk4", None, self._max_iter)
        return replace(solver, saturation=Saturation(self._limit, intensity, self._draw, exact))

    def _converted(self, x: Tensor) -> Tensor:
        bits = self._circuit.output_bits
        return x if bits is None else rounded(x, self._limit, bits)

    def read(self) -> Readout:
        """Whatever keeps the state from its equilibrium is measured, and counted as noise.

        An unstable loop has none, and is measured against that of the exact matrix.
        """
        system, dtype = self._system, self._system.gram.dtype
        parts = (
            real_matrix(self._loop(self._settling).dense()),
            real_rows(system.matched),
            self._limit,
        )
        box = boxes.Box(*(ops.cast(x, ops.float64) for x in parts))
        side, found = boxes.saturated_sides(box, _MAX_EXCHANGES)
        settled = ops.cast(
            complex_rows(ops.clip(boxes.solution(box, side), -box.limit, box.limit)), dtype
        )
        solution = Solution(
            settled, ops.zeros_like(self._stable, ops.int32), found, system.all_true
        )
        if not self._settles or isinstance(self._solver, SteppedFlow):
            stepped = self._stepped(0.0 if self._settles else self._intensity)
            solution = stepped.solve(for_vectors(stepped.matrix(system), system.matched))
            near = ops.max(ops.abs(solution.x - settled), -1) < 1e-3 * self._limit
            solution = solution._replace(
                converged=solution.converged[:, None] if self._settles else near
            )
        x = solution.x
        if self._settles:
            if self._intensity:
                intensity = self._intensity / ops.cast(system.scale, ops.float64)
                start = ops.cast(real_rows(x), ops.float64)
                x = ops.cast(
                    complex_rows(
                        boxes.with_analog_noise(box, start, intensity, self._draw, self._max_iter)
                    ),
                    dtype,
                )
            x = ops.straight_through(x, settled)
        x = self._converted(x)

        stored = self._stored._replace(system=self._settling)
        mismatch = ops.cast(self._outermost - self._limit, ops.float64)
        x_hat, no_eff = saturated.unbiased(stored, box, side, mismatch)
        x_hat, no_eff = ops.cast(x_hat, dtype) + (x - settled), ops.cast(no_eff, self._limit.dtype)
        apart = ops.mean(ops.abs2(x - settled), -1, keepdims=True) + (4 * ops.epsilon(x)) ** 2
        overlap = 0 if self._settles else _OVERLAP * no_eff * apart / (no_eff + apart)
        no_eff = no_eff + apart - overlap
        stable, active = self._stable[:, None, None], self._active[:, None]
        most = 1 / negligible(no_eff)
        x_hat = ops.where(active, ops.where(stable, x_hat, x), ops.zeros_like(x))
        return self._readout(
            solution._replace(x=x), x_hat, ops.where(active, ops.minimum(no_eff, most), most)
        )

    def at_times(self, times: np.ndarray) -> tuple[Tensor, Tensor]:
        stepped, system = self._stepped(self._intensity), self._system
        states, exists = stepped.at_times(
            for_vectors(stepped.matrix(system), system.matched), times
        )
        return self._converted(states), exists
