"""Chooses between a compiled kernel and the portable path."""

import functools
import importlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import TypeGuard

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..core.noise import whiten
from ..kernels import job as jobs

Inputs = dict[str, Tensor]  # y, h and the noise, and then any prior, weights and random draws
# → the result, and a report [..., 2]: the iterations, and how the sample ended
Portable = Callable[[Inputs], list[Tensor]]


@dataclass(frozen=True)
class _Kernel:
    job: jobs.Job
    count: int  # of the outputs that are wanted

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        return _launcher().run(self.job, ops.threads, *arrays)[: self.count]


@functools.cache
def _launcher() -> ModuleType:
    """Numba takes a second to load, which only a kernel should cost."""
    return importlib.import_module("..kernels.launch", __package__)


def serves(job: jobs.Job | None, streams: int) -> TypeGuard[jobs.Job]:
    return job is not None and streams <= jobs.MAX_STREAMS and jobs.enabled()


def run(
    job: jobs.Job | None, portable: Portable, inputs: Inputs, reported: bool, raises: bool = True
) -> tuple[Tensor, Tensor]:
    """`portable(inputs)`, by the kernel of `job` where one can run.

    In a graph, the report is None unless it is asked for. Unless it `raises`, an eager kernel gives
    NaN for a sample on which the settings fail, as a graph does.
    """
    if not serves(job, inputs["h"].shape[-1]):
        result, report = portable(inputs)
        return result, report
    names, count = tuple(inputs), 2 if reported or ops.is_eager() else 1
    result, *rest = ops.on_cpu(
        _Kernel(replace(job, inputs=names), count),
        lambda *x: portable(dict(zip(names, x, strict=True)))[:count],
        list(inputs.values()),
    )
    report = rest[0] if rest else None
    # The kernel only marks a sample. The portable path knows the cause, and raises its error.
    if raises and any_ended(report, jobs.REFUSED):
        result, report = portable(inputs)
    elif any_ended(report, jobs.INVALID):
        whiten(inputs["y"], inputs["h"], inputs["noise"])
    return result, report


def any_ended(report: Tensor, end: int) -> bool:
    """Whether a sample is known to have ended so, which in a graph none is."""
    return bool(ops.is_eager() and (np.asarray(ops.known(report))[..., 1] == end).any())


def report(dtype: ops.DType, iterations: Tensor, converged: Tensor, valid: Tensor) -> Tensor:
    """A kernel's report, for the portable path. All three have the same shape."""
    end = ops.where(valid, ops.where(converged, jobs.CONVERGED, jobs.UNCONVERGED), jobs.INVALID)
    return ops.stack([ops.cast(iterations, dtype), ops.cast(end, dtype)], -1)
