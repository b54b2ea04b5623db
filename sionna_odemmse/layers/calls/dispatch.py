"""Runs a plan's job in the kernel where the framework allows that, and else on tensors."""

import functools
import importlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from ...backend import ops
from ...backend.hosting import Backward
from ...backend.ops import Tensor
from ...core.noise import whiten
from ...kernels import job as jobs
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


@dataclass(frozen=True)
class _BackwardKernel:
    job: jobs.Job

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        return _launcher().pull_back(self.job, ops.threads, *arrays)


def _backward(job: jobs.Job, inputs: Inputs) -> Backward | None:
    """The kernel's way back for a job, if it has one."""

    def function(wanted: tuple[int, ...]) -> _BackwardKernel:
        return _BackwardKernel(job.backward(tuple(job.inputs[k] for k in wanted)))

    costly = (job.inputs.index("noise"),) if inputs["noise"].dtype.is_complex else ()
    return Backward(function, costly) if job.has_backward else None


@functools.cache
def _launcher() -> ModuleType:
    """The module that runs a kernel. Its Numba takes a second to load, so it is imported late."""
    return importlib.import_module("...kernels.launching.launch", __package__)


def run(
    job: jobs.Job | None, portable: Portable, inputs: Inputs, reported: bool, raises: bool
) -> list[Tensor]:
    """The result and the report of `portable(inputs)`, by the kernel of `job` where one can run.

    In a graph, the report is None unless it is asked for. Unless it `raises`, an eager kernel gives
    NaN for a sample on which the settings fail, as a graph does.
    """
    if job is None:
        result, report = portable(inputs)
        return [result, ops.on_host(report)]
    names, count = tuple(inputs), 2 if reported or ops.is_eager() else 1
    job = replace(job, inputs=names)
    result, *rest = ops.on_cpu(
        _Kernel(job, count),
        lambda *x: portable(dict(zip(names, x, strict=True)))[:count],
        list(inputs.values()),
        _backward(job, inputs),
    )
    report = ops.on_host(rest[0]) if rest else None
    # The kernel only marks a sample. The portable path knows the cause, and raises its error.
    if raises and any_has_status(report, jobs.REFUSED):
        return portable(inputs)
    if any_has_status(report, jobs.BAD_NOISE):
        whiten(inputs["y"], inputs["h"], inputs["noise"])  # only to raise, for wrong noise
    return [result, report]
