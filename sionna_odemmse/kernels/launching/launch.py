"""The launch of a job on NumPy arrays, in as many threads as are worth starting."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..job import EQUALIZED, Job
from .plan import Launch, plan_for
from .subsets import Subset
from .threads import in_threads

_MIN_SECONDS = 4e-4  # of work, for which it is worth waking another thread


def run(job: Job, threads: Callable[[], int], *inputs: np.ndarray) -> list[np.ndarray]:
    """Detect y [..., m] on h [..., m, n]. The noise is a complex covariance or a real variance.

    `threads()` is the most that it may use. Returns the LLRs, the logits, or x_hat and no_eff
    stacked, and each sample's report. Channels that rounding would spoil get a second launch, in
    double precision.
    """
    plan = plan_for(job, tuple((x.shape, x.dtype) for x in inputs))
    result, report = (np.empty(*kind) for kind in plan.outputs)
    if plan.program and (left := _launch(job, plan, threads, inputs, result=result, report=report)):
        better, told = run(replace(job, widened=True), threads, *map(left.take, job.inputs, inputs))
        told[..., 2] += left.take("batch", report)[..., 2] > told[..., 2]  # an `s` that is singular
        parts = zip(result, better, strict=True) if job.output == EQUALIZED else [(result, better)]
        for whole, part in (*parts, (report, told)):
            left.put(whole, part)
    if job.in_double and inputs[0].dtype == np.complex64:
        with np.errstate(over="ignore"):
            return [x.astype("F" if x.dtype.kind == "c" else "f") for x in (result, report)]
    return [result, report]


def pull_back(job: Job, threads: Callable[[], int], *arrays: np.ndarray) -> list[np.ndarray]:
    """The gradients that a job wants, from its inputs and, last, the gradient of its result.

    A sample that has no result adds nothing to any of them.
    """
    *inputs, up = arrays
    plan = plan_for(job, tuple((x.shape, x.dtype) for x in inputs))
    shape, dtype = plan.outputs[0]
    if up.shape != shape:
        raise ValueError(f"The result has the shape {shape}, but its gradient has {up.shape}.")
    if plan.program is None:
        return [np.zeros_like(inputs[job.inputs.index(x)]) for x in job.wanted]
    rows = {f"{name}_gradient": x.empty_rows() for name, x in plan.sums.items()}
    left = _launch(job, plan, threads, inputs, result=np.ascontiguousarray(up, dtype), **rows)
    found = {name: x.of(rows[f"{name}_gradient"]) for name, x in plan.sums.items()}
    found.update(zip(plan.weights, found.get("weights", ()), strict=False))
    if left is None:
        return [found[x] for x in job.wanted]
    ups = [left.take("batch", x) for x in (up if job.output == EQUALIZED else [up])]
    wide = *map(left.take, job.inputs, inputs), np.stack(ups) if ups[1:] else ups[0]
    rest = pull_back(replace(job, widened=True), threads, *wide)
    return [left.plus(x, found[x], part) for x, part in zip(job.wanted, rest, strict=True)]


def _launch(
    job: Job, plan: Launch, threads: Callable[[], int], inputs: Sequence[np.ndarray], **more: Any
) -> Subset | None:
    """Run the program on the inputs, and on `more` arrays by their names in the records.

    Returns the channels that it has left for double precision, if there are any.
    """
    arrays = dict(zip(job.inputs, map(np.ascontiguousarray, inputs, plan.dtypes), strict=True))
    arrays.update(more, no_eff=more["result"][-1], counter=np.zeros(1, np.int64))
    channels = math.prod(plan.batch_shapes["channels"])
    arrays["delicate"] = delicate = np.zeros(channels, plan.outputs[1][1])
    # As words, since NumPy takes longer over a record's fields than the program over a small job.
    words = plan.words.copy()
    for name, array in arrays.items():
        words[plan.places[name]] = array.ctypes.data
    common, settings = (words[span].view(layout) for span, layout in plan.records)
    program: Any = plan.program
    spent = []

    def work(*_: object) -> None:
        began = time.perf_counter()
        program(common, settings, np.zeros(plan.workspace, np.int64))
        spent.append(time.perf_counter() - began)

    useful = min(plan.groups, plan.seconds / _MIN_SECONDS + 1)
    in_threads(work, (arrays, plan), int(min(useful, threads())) if useful >= 2 else 1)
    plan.seconds = sum(spent)
    return Subset(delicate, plan.batch_shapes) if np.count_nonzero(delicate) else None
