"""The analog circuit's own noise: the √a·dW term of dx = (b − A·x)·dt + √a·dW.

The equation is linear, so this term adds a Gaussian process to the noiseless state. It is sampled
from its exact transition law, which leaves it free of any solver's step error.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core.spectrum import Response
from ..core.system import Draw, System
from ..soft.equalize import Result
from ..solvers.flow_exact import Flow, Modes
from ..solvers.problem import Matrix
from ..solvers.propagator import Propagator


class Transition(NamedTuple):
    """What happens to the noise in an interval. The two maps take and give rows [C, K, n]."""

    decayed: Callable[[Tensor], Tensor]  # of the noise that was there
    shaped: Callable[[Tensor], Tensor]  # from white samples to the noise that enters
    variance: Callable[[], Tensor]  # [C, 1, n], of that


def _of_modes(modes: Modes, intensity: float, start: float, end: float | None) -> Transition:
    """The transition for a Hermitian G, in which each mode has noise of its own."""
    spectrum = modes.spectrum

    def response(function: Callable[[Tensor], Tensor]) -> Response:
        return spectrum.response(lambda v: ops.cast(function(v), v.dtype))

    def gathered(values: Tensor) -> Tensor:
        if end is None:
            return intensity / (2 * modes.rate(values))
        return intensity * modes.interval(values, start, end, power=2)[1]

    def decay(values: Tensor) -> Tensor:
        return ops.zeros_like(values) if end is None else modes.interval(values, start, end)[0]

    return Transition(
        decayed=lambda x: spectrum.apply(response(decay), x),
        shaped=lambda x: spectrum.apply(response(lambda v: ops.sqrt(gathered(v) + 1e-300)), x),
        variance=lambda: spectrum.diagonal(response(gathered)),
    )


def _of_matrices(decay: Tensor, covariance: Tensor, dtype: ops.DType) -> Transition:
    """The transition for any other G, from the decay and the covariance in double precision."""
    variance = ops.real(ops.diagonal(covariance))
    # A mode that grows can leave the others to rounding, which must not make the matrix indefinite.
    guard = 8 * variance.shape[-1] * ops.epsilon(variance) * ops.stop_gradient(variance) + 1e-300
    root = ops.cholesky(covariance + ops.to_complex(ops.diag(guard)))
    return Transition(
        decayed=lambda x: ops.matmul(x, ops.cast(decay, dtype), transpose_b=True),
        shaped=lambda x: ops.matmul(x, ops.cast(root, dtype), transpose_b=True),
        variance=lambda: ops.cast(variance[:, None], ops.real_dtype(dtype)),
    )


class AnalogNoise:
    """The analog noise in the flow of one system."""

    def __init__(self, flow: Flow, system: System, intensity: float, draw: Draw) -> None:
        self._intensity, self._dtype = intensity, system.gram.dtype
        self._draw = lambda: draw("analog_draws", ops.dims(system.matched))
        self._flow: Modes | Propagator
        if system.hermitian:
            self._flow = Modes(flow, system)
        else:
            matrix = Matrix.of(system, flow.regularisation.at(system), precondition=False)
            self._flow = Propagator(matrix, flow.schedule)

    def _transition(self, start: float, end: float | None) -> Transition:
        """The transition in an interval; no `end` means for ever."""
        if isinstance(self._flow, Modes):
            return _of_modes(self._flow, self._intensity, start, end)
        decay, gathered = self._flow.interval(start, end, power=2)
        return _of_matrices(decay, gathered * self._intensity, self._dtype)

    def at(self, t: float | None) -> tuple[Tensor, Tensor]:
        """A sample [C, K, n] of the noise at the time t, and its variance [C, 1, n]."""
        transition = self._transition(0.0, t)
        return transition.shaped(self._draw()), transition.variance()

    def added_to(self, result: Result, t: float | None) -> Result:
        """A noiseless flow's state and quality at the time t, with this noise."""
        (solution, quality), (noise, variance) = result, self.at(t)
        solution = solution._replace(x=solution.x + noise)
        return Result(solution, quality._replace(variance=quality.variance + variance))

    def variance(self, t: float) -> Tensor:
        """The noise's variance [C, 1, n] on each stream at the time t."""
        return self._transition(0.0, t).variance()

    def path(self, times: Sequence[float]) -> Tensor:
        """One path [T, C, K, n] of the process at ascending times."""
        states = [self._transition(0.0, times[0]).shaped(self._draw())]
        for start, end in pairwise(times):
            transition = self._transition(start, end)
            states.append(transition.decayed(states[-1]) + transition.shaped(self._draw()))
        return ops.stack(states)
