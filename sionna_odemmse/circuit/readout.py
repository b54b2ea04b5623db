"""The flow in an imperfect circuit: its states, and soft output that counts the hardware's error.

With `read_back`, the soft output knows what was stored. It divides each stream's estimate by its
true gain, which corrects a part of the hardware's error, and counts the rest in the variance.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..core.real_form import complex_rows, real_matrix, real_rows
from ..core.system import Detection, System, negligible
from ..soft import quality
from ..soft.quality import Quality
from ..solvers.flow_exact import ExactFlow
from ..solvers.flow_stepped import Saturation, SteppedFlow
from ..solvers.problem import Matrix, Problem, Solution, for_filter, for_vectors
from ..solvers.propagator import Propagator
from . import UNSTABLE, AnyCircuit, can_be_unstable, draws, saturated, step, storing_exactly
from . import box as boxes
from .analog import AnalogNoise
from .storage import converter_range, rounded, store, with_gram

_MAX_EXCHANGES = 500
# A state that is still on its way lacks some of the equilibrium's noise, and so the two errors do
# not quite add up. The share is a fit, between circuits with much and with little noise.
_OVERLAP = 0.3


class Setup(NamedTuple):
    """The circuit, and how its flow is run."""

    circuit: AnyCircuit
    solver: ExactFlow | SteppedFlow
    analog_noise: float
    settles: bool  # whether it is read once settled
    max_iter: int  # only for saturation


def _is_stable(loop: Matrix) -> Tensor:
    """Whether every mode of a loop decays, [C]."""
    if loop.system.hermitian:
        # Scaling keeps the eigenvalues' signs, and a weak stream's clear of the others' rounding.
        weight = ops.rsqrt(ops.abs(loop.system.power) + loop.loading)
        return ops.real(ops.eigvalsh(replace(loop, weight=weight).dense()))[:, 0] > 0
    return Propagator(loop).stable()


class _Hardware:
    """One draw of the circuit for each channel."""

    def __init__(self, system: System, setup: Setup) -> None:
        circuit, self._solver, self._intensity, settles, *_ = setup
        self._circuit, self._settles = circuit, settles
        self._draw, self._active = draws.source(system), system.active
        self._stored, self._stable = store(system, circuit, self._draw), system.all_true
        if can_be_unstable(circuit):
            self._stable = _is_stable(self._loop(self._stored.system).detached())
        # A search for the settled state gets a harmless matrix in place of an unstable one.
        gram = ops.where(self._stable[:, None, None], self._stored.system.gram, system.gram)
        self._settling = with_gram(self._stored.system, gram)
        self._system = self._settling if settles else self._stored.system

    def _loop(self, system: System) -> Matrix:
        return Matrix.of(system, self._solver.regularisation.at(system), precondition=False)

    def _readout(self, solution: Solution, x_hat: Tensor, no_eff: Tensor) -> Detection:
        return Detection(
            x_hat=x_hat,
            no_eff=no_eff,
            estimate=solution.x,
            iterations=ops.keep(self._stable, solution.iterations, UNSTABLE)[:, None],
            converged=solution.converged & self._stable[:, None],
            stable=solution.stable & (self._stable | (not self._settles)),
        )


class LinearHardware(_Hardware):
    """A circuit without saturation, whose state is a linear filter of its input."""

    def __init__(self, system: System, setup: Setup) -> None:
        super().__init__(system, setup)
        self._assumed = None  # the circuit that the receiver takes this one for
        if not setup.circuit.read_back:
            exact = setup._replace(circuit=storing_exactly(setup.circuit))
            self._assumed = LinearHardware(system, exact)

    def _analog(self) -> AnalogNoise:
        return AnalogNoise(self._solver.flow, self._system, self._intensity, self._draw)

    def _output(
        self, columns: Tensor, noise: tuple[Tensor, Tensor] | None
    ) -> tuple[Tensor, Quality]:
        """The state P·b̂ and its quality, after `noise` with its variance, and the converter."""
        stored = self._stored
        others = ops.off_diagonal(columns.shape[-1], self._system.power.dtype)
        x = ops.matmul(self._system.matched, columns)
        response = ops.matmul(stored.signal, columns, transpose_a=True)
        spread = ops.matmul(stored.noise, columns, transpose_a=True) * ops.conj(columns)
        amplified = ops.maximum(ops.sum(ops.real(spread), 1), 0)
        variance = ops.sum(ops.abs2(response) * others, 1) + amplified
        gain, variance = ops.keep(self._active, ops.diagonal(response))[:, None], variance[:, None]
        if noise is not None:
            x, variance = x + noise[0], variance + noise[1]
        if (bits := self._circuit.output_bits) is not None:
            full_scale = converter_range(ops.abs2(gain) + variance)
            x, variance = rounded(x, full_scale, bits), variance + step(full_scale, bits) ** 2 / 6
        return x, Quality(gain, variance)

    def _filter_problem(self) -> Problem:
        problem = for_filter(self._solver.matrix(self._system))
        identity = ops.eye(self._system.streams, dtype=problem.rhs.dtype)
        return problem._replace(rhs=ops.broadcast_to(identity, ops.dims(problem.rhs)))

    def _read(self) -> tuple[Solution, Quality]:
        solution, t = self._solver.solve(self._filter_problem()), self._solver.flow.t
        x, found = self._output(solution.x, self._analog().at(t) if self._intensity else None)
        return solution._replace(x=x, converged=solution.converged[:, None]), found

    def read(self) -> Detection:
        solution, found = self._read()
        found = found if self._assumed is None else self._assumed._read()[1]
        return self._readout(solution, *quality.unbiased(solution.x, found))

    def at_times(self, times: np.ndarray) -> tuple[Tensor, Tensor]:
        filters, exists = self._solver.at_times(self._filter_problem(), times)
        noises: list[Any] = [None] * len(times)
        if self._intensity:
            analog = self._analog()
            path = analog.path(times.tolist())
            noises = [(path[k], analog.variance(t)) for k, t in enumerate(times.tolist())]
        return ops.stack([self._output(filters[k], x)[0] for k, x in enumerate(noises)]), exists


class SaturatingHardware(_Hardware):
    """A circuit whose state saturates. Its flow has no closed form, and takes fine RK4 steps."""

    def __init__(self, system: System, setup: Setup) -> None:
        if system.prior is not None:
            raise ValueError(
                "`prior` cannot be used with a `circuit` that has `saturation`: its state "
                "is then no symbol, but its deviation from the prior. Leave one of them out."
            )
        super().__init__(system, setup)
        given, alphabet, self._max_iter = setup.circuit.saturation, system.alphabet, setup.max_iter
        number = None if isinstance(given, str) else ops.constant(given, system.noise.dtype)
        # The constellation's largest coordinate, which is also the limit unless that is a number.
        self._outermost: Tensor = number if alphabet is None else ops.max(ops.abs(alphabet.values))
        self._limit: Tensor = self._outermost if number is None else number

    def _stepped(self, intensity: float) -> SteppedFlow:
        solver, exact = self._solver, isinstance(self._solver, ExactFlow)
        if not isinstance(solver, SteppedFlow):
            solver = SteppedFlow(solver.flow, "rk4", None, self._max_iter)
        return replace(solver, saturation=Saturation(self._limit, intensity, self._draw, exact))

    def _converted(self, x: Tensor) -> Tensor:
        bits = self._circuit.output_bits
        return x if bits is None else rounded(x, self._limit, bits)

    def read(self) -> Detection:
        """The circuit's output, whose distance from the equilibrium is counted as noise.

        An unstable loop has no equilibrium, and is measured against that of the exact matrix.
        """
        system, dtype = self._system, self._system.gram.dtype
        matrix = real_matrix(self._loop(self._settling).dense())
        parts = matrix, real_rows(system.matched), self._limit
        box = boxes.Box(*(ops.cast(x, ops.float64) for x in parts))
        side, found = boxes.saturated_sides(box, _MAX_EXCHANGES)
        inside = ops.clip(boxes.solution(box, side), -box.limit, box.limit)
        settled = ops.cast(complex_rows(inside), dtype)
        none = ops.zeros_like(self._stable, ops.int32)
        solution = Solution(settled, none, found, system.all_true)
        if not self._settles or isinstance(self._solver, SteppedFlow):
            stepped = self._stepped(0.0 if self._settles else self._intensity)
            solution = stepped.solve(for_vectors(stepped.matrix(system), system.matched))
            near = ops.max(ops.abs(solution.x - settled), -1) < 1e-3 * self._limit
            converged = solution.converged[:, None] if self._settles else near
            solution = solution._replace(converged=converged)
        x = solution.x
        if self._settles:
            if self._intensity:
                intensity = self._intensity / ops.cast(system.scale, ops.float64)
                start = ops.cast(real_rows(x), ops.float64)
                noisy = boxes.with_analog_noise(box, start, intensity, self._draw, self._max_iter)
                x = ops.cast(complex_rows(noisy), dtype)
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
        no_eff = ops.where(active, ops.minimum(no_eff, most), most)
        return self._readout(solution._replace(x=x), x_hat, no_eff)

    def at_times(self, times: np.ndarray) -> tuple[Tensor, Tensor]:
        stepped, system = self._stepped(self._intensity), self._system
        problem = for_vectors(stepped.matrix(system), system.matched)
        states, exists = stepped.at_times(problem, times)
        return self._converted(states), exists


def hardware(system: System, setup: Setup) -> LinearHardware | SaturatingHardware:
    """The simulation that suits the circuit."""
    kind = LinearHardware if setup.circuit.saturation is None else SaturatingHardware
    return kind(system, setup)
