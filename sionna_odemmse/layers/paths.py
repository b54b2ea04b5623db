"""Chooses between a compiled kernel and the portable path."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..core.noise import whiten
from ..kernels import job as jobs

# (y, h, noise) → the result, and a report [..., 2]: the iterations, and how the sample ended
Portable = Callable[..., list[Tensor]]
RESULT, REPORT = 0, 1


@dataclass(frozen=True)
class _Kernel:
    job: jobs.Job
    parts: tuple[int, ...]

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        from ..kernels import launch  # loads Numba

        found = launch.run(self.job, ops.threads(), *arrays)
        return [found[part] for part in self.parts]


def run(
    job: jobs.Job | None, portable: Portable, inputs: Sequence[Tensor], part: int = RESULT
) -> tuple[Tensor, bool]:
    """One part of `portable(*inputs)`, by the kernel of `job` where one can run.

    Also returns whether a sample is known not to have converged, which in a graph none is.
    """
    parts = (part, REPORT) if ops.is_eager() else (part,)

    def chosen(*given: Tensor) -> list[Tensor]:
        found = portable(*given)
        return [found[part] for part in parts]

    compiled = job is not None and inputs[1].shape[-1] <= jobs.MAX_STREAMS and jobs.enabled()
    found = ops.on_cpu(_Kernel(job, parts), chosen, inputs) if job and compiled else chosen(*inputs)
    if not ops.is_eager():
        return found[0], False
    ends = ops.known(found[1][..., 1])
    if compiled and np.any(ends == jobs.INVALID):
        whiten(*inputs[:3])  # raises if the cause is a wrong covariance
    return found[0], bool(np.any(ends == jobs.UNCONVERGED))


def report(iterations: Tensor, converged: Tensor, valid: Tensor, dtype: ops.DType) -> Tensor:
    """A kernel's report, for the portable path. All three have the same shape."""
    end = ops.where(valid, ops.where(converged, jobs.CONVERGED, jobs.UNCONVERGED), jobs.INVALID)
    return ops.stack([ops.cast(iterations, dtype), ops.cast(end, dtype)], -1)
