"""The flow dx/dt = b − (G + η(t)·I)·x for a G that is not Hermitian, and so has no `Modes`."""

from ..backend import ops
from ..backend.ops import Tensor
from ..core import exponential
from ..schedules import Schedule, pieces
from .problem import Matrix


class Propagator:
    """The flow as matrices [C, n, n], in double precision and in the user's units of time.

    `matrix` has the η that the flow settles at.
    """

    def __init__(self, matrix: Matrix, schedule: Schedule | None = None) -> None:
        self._schedule, self._dtype = schedule, matrix.gram.dtype
        self._scale = ops.cast(matrix.system.scale, ops.float64)[:, None, None]
        self._tolerance = ops.epsilon(matrix.gram)
        loaded = ops.cast(matrix.gram, ops.COMPLEX["double"])
        loaded = loaded + ops.to_complex(ops.diag(ops.cast(matrix.loading, ops.float64)))
        self._rates = ops.times(loaded, self._scale)

    def stable(self) -> Tensor:
        """Whether every mode decays, [C]."""
        return exponential.is_stable(ops, ops.stop_gradient(self._rates), self._tolerance)

    def interval(self, start: float, end: float | None, power: int = 1) -> tuple[Tensor, Tensor]:
        """The decay of a state from `start` to `end`, and its integral over the time of entry.

        With `power` 2, the second is that of a covariance. No `end` means for ever.
        """
        if end is None:
            integral, _ = exponential.settled(ops, self._rates, power, self._tolerance)
            return ops.zeros_like(integral), integral
        factor, weight = pieces.transient_decay(self._schedule, start, end, power, self._tolerance)
        decay, integral = exponential.over(
            ops, self._rates, end - start, weight, power, self._tolerance
        )
        return decay * factor, integral

    def filter(self, t: float | None, from_matched_filter: bool = False) -> Tensor:
        """The matrix P of the state x = P·b at the time t, in the units of the system."""
        decay, driven = self.interval(0.0, t)
        total = driven + decay if from_matched_filter else driven
        return ops.cast(ops.times(total, self._scale), self._dtype)
