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
from .reports import any_has_status

Inputs = dict[str, Tensor]  # y, h and the noise, and then any prior, weights and random draws
# → the result, and the report that `reports` describes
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
    if raises and any_has_status(report, jobs.REFUSED):
        result, report = portable(inputs)
    elif any_has_status(report, jobs.INVALID):
        whiten(inputs["y"], inputs["h"], inputs["noise"])  # only to raise, for wrong noise
    return result, report
