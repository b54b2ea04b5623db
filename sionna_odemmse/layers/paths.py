"""Chooses between a compiled kernel and the portable path."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..core.noise import whiten
from ..kernels import job as jobs

# (y, h, noise) → the result, and a report [..., 2]: the iterations, and how the sample ended
Portable = Callable[..., list[Tensor]]


@dataclass(frozen=True)
class _Kernel:
    job: jobs.Job
    count: int  # of the outputs that are wanted

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        from ..kernels import launch  # loads Numba

        return launch.run(self.job, ops.threads(), *arrays)[: self.count]


def serves(job: jobs.Job | None, streams: int) -> TypeGuard[jobs.Job]:
    return job is not None and streams <= jobs.MAX_STREAMS and jobs.enabled()


def run(
    job: jobs.Job | None, portable: Portable, inputs: Sequence[Tensor], reported: bool
) -> tuple[Tensor, Tensor]:
    """`portable(*inputs)`, by the kernel of `job` where one can run.

    In a graph, the report is None unless it is asked for.
    """
    if not serves(job, inputs[1].shape[-1]):
        result, report = portable(*inputs)
        return result, report
    count = 2 if reported or ops.is_eager() else 1
    result, *rest = ops.on_cpu(_Kernel(job, count), lambda *x: portable(*x)[:count], inputs)
    report = rest[0] if rest else None
    if any_ended(report, jobs.INVALID):
        whiten(*inputs[:3])  # raises if the cause is a wrong covariance
    return result, report


def any_ended(report: Tensor, end: int) -> bool:
    """Whether a sample is known to have ended so, which in a graph none is."""
    return bool(ops.is_eager() and np.any(np.asarray(ops.known(report))[..., 1] == end))


def report(dtype: ops.DType, iterations: Tensor, converged: Tensor, valid: Tensor) -> Tensor:
    """A kernel's report, for the portable path. All three have the same shape."""
    end = ops.where(valid, ops.where(converged, jobs.CONVERGED, jobs.UNCONVERGED), jobs.INVALID)
    return ops.stack([ops.cast(iterations, dtype), ops.cast(end, dtype)], -1)
