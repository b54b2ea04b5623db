"""How each sample of a call ended.

Both paths return a report [..., 2] beside their result. It holds the iterations, and a status
from `kernels.job`.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..kernels.job import CONVERGED, INVALID, UNCONVERGED


class Convergence(NamedTuple):
    """What `Detector.convergence` reports; both have the batch shape."""

    iterations: Tensor
    converged: Tensor

    @property
    def stable(self) -> Tensor:
        """False where a `Circuit` is unstable, which `iterations` marks by −1."""
        return self.iterations >= 0


def make(dtype: ops.DType, iterations: Tensor, converged: Tensor, valid: Tensor) -> Tensor:
    """The portable path's report. All three have the batch shape."""
    status = ops.where(valid, ops.where(converged, CONVERGED, UNCONVERGED), INVALID)
    return ops.stack([ops.cast(iterations, dtype), ops.cast(status, dtype)], -1)


def convergence(report: Tensor) -> Convergence:
    return Convergence(ops.cast(report[..., 0], ops.int32), ops.equal(report[..., 1], CONVERGED))


def any_has_status(report: Tensor, status: int) -> bool:
    """Whether a sample is known to have this status, which in a graph none is."""
    return bool(ops.is_eager() and (np.asarray(ops.known(report))[..., 1] == status).any())


# The list of the innermost `collect_convergence`, if a call runs within one.
collector: ContextVar[list[Convergence] | None] = ContextVar("collector", default=None)


@contextlib.contextmanager
def collect_convergence() -> Iterator[list[Convergence]]:
    """Collects the convergence of the calls within, since a second run would draw other errors.

    Those calls do not warn of it, and leave that to whoever collects.
    """
    collected: list[Convergence] = []
    token = collector.set(collected)
    try:
        yield collected
    finally:
        collector.reset(token)
