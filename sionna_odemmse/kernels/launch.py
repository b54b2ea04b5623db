"""Runs a job on NumPy arrays, in as many threads as are worth starting."""

import functools
import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..utils import numerics
from . import compiler
from .assignment import Shape, assign_lanes
from .job import COMMON, EQUALIZED, LOGITS, Job
from .lanes import BYTES
from .program import WRONG_WIDTH, Program

_MIN_SECONDS = 4e-4  # of work, for which it is worth waking another thread
_CLAIMS = 32  # into which the groups are split, so that a slow thread holds up no other for long
_PER_CHANNEL = ("h", "prior", "relative_draws", "weight_draws")  # with two axes after the batch's


@dataclass
class _Plan:
    """All of a call that depends only on the job and on the shapes and types of its arrays."""

    program: Program | None  # None for an empty batch
    records: list[np.ndarray]  # the common one and the detector's, without the call's addresses
    dtypes: list[np.dtype]  # of the inputs
    outputs: list[tuple[Shape, np.dtype]]
    groups: int
    workspace: int  # in words
    tables: list[np.ndarray]  # whose addresses the records hold
    seconds: float = math.inf  # that the last call spent in the program, in all threads


def _batch_shapes(job: Job, shapes: dict[str, Shape], covariance: bool) -> dict[str, Shape]:
    """The kernel checks no bound, and a graph may learn its shapes only as it runs."""
    y, h, noise, (m, n) = shapes["y"], shapes["h"], shapes["noise"], shapes["h"][-2:]
    if y[-1:] != (m,) or (covariance and noise[-2:] != (m, m)):
        raise ValueError(f"`y` {y} and `s` {noise} do not fit `h` {h}.")
    if shapes.get("prior", (n, job.bits))[-2:] != (n, job.bits):
        raise ValueError(f"`prior` {shapes['prior']} does not fit `h` {h} and {job.bits} bits.")
    steps = dict[str, Any](job.settings).get("steps")
    for name in shapes.keys() - {"y", "noise", "analog_draws", *_PER_CHANNEL}:
        if shapes[name] != (steps,):
            raise ValueError(f"`num_iter` is {steps}, but `{name}` has the shape {shapes[name]}.")
    found = {name: shapes[name][:-2] for name in _PER_CHANNEL if name in shapes}
    found["noise"] = noise[:-2] if covariance else noise
    channels = np.broadcast_shapes(*found.values())
    batch = np.broadcast_shapes(channels, y[:-1])
    return {"prior": (), **found, "y": y[:-1], "channels": channels, "batch": batch}


def _outputs(job: Job, batch: Shape, n: int, cdtype: np.dtype) -> list[tuple[Shape, np.dtype]]:
    rdtype = np.finfo(cdtype).dtype
    if job.output == EQUALIZED:
        return [((2, *batch, n), cdtype), ((*batch, 2), rdtype)]
    last = (job.axes, len(job.levels)) if job.output == LOGITS else (job.bits,)
    return [((*batch, n, *last), rdtype), ((*batch, 2), rdtype)]


@functools.lru_cache(maxsize=16)
def _plan(job: Job, kinds: tuple[tuple[Shape, np.dtype], ...]) -> _Plan:
    shapes, dtypes = (dict(zip(job.inputs, x, strict=True)) for x in zip(*kinds, strict=True))
    (m, n), cdtype, covariance = shapes["h"][-2:], dtypes["h"], dtypes["noise"].kind == "c"
    rdtype, batch = np.finfo(cdtype).dtype, _batch_shapes(job, shapes, covariance)
    wanted = [cdtype if x.kind == "c" or name == "y" else rdtype for name, x in dtypes.items()]
    outputs = _outputs(job, batch["batch"], n, cdtype)
    if 0 in batch["batch"]:
        return _Plan(None, [], wanted, outputs, 1, 0, [])

    lanes, epsilon = BYTES // rdtype.itemsize, float(np.finfo(rdtype).eps)
    names = ("batch", "channels", "y", "h", "noise", "prior")
    assignment = assign_lanes(*(batch[name] for name in names), lanes)
    groups, vectors, _ = assignment.y_of.shape
    tables = {name: np.frombuffer(x) for name, x in job.settings if isinstance(x, bytes)}
    tables |= {"levels": np.array(job.levels, np.float64), **assignment._asdict()}
    values = {
        **dict(job.settings),
        **{name: table.ctypes.data for name, table in tables.items()},
        **{"lanes": lanes, "n": n, "m": m, "groups": groups, "vectors": vectors},
        **{"output": job.output, "axes": job.axes, "bits": job.bits},
        "groups_per_claim": max(groups // _CLAIMS, 1),
        "has_covariance": covariance,
        "level_count": len(job.levels),
        "epsilon": epsilon,
        "negligible": numerics.negligible(epsilon),
        "rounding": numerics.rounding(epsilon, n, m),
        "tolerance": numerics.tolerance(epsilon),
    }
    program, layouts = compiler.compiled(job.detector, job.in_circuit, rdtype == np.float32)
    known = {*(layouts[1].names or ()), "in_circuit"} - COMMON.keys()
    if unknown := dict(job.settings).keys() - known:
        raise TypeError(f"The kernel {job.detector!r} has no settings {sorted(unknown)}.")
    records = [np.array([tuple(values.get(x, 0) for x in y.names or ())], y) for y in layouts]
    size = program(records[0], records[1], np.empty(2, np.int64))
    if size == WRONG_WIDTH:
        raise RuntimeError(
            "The kernel in Numba's cache was compiled for another CPU. Delete the files `*.nbi` in "
            "sionna_odemmse/kernels/__pycache__ or NUMBA_CACHE_DIR."
        )
    return _Plan(program, records, wanted, outputs, groups, size // 8 + 1, [*tables.values()])


def run(job: Job, threads: Callable[[], int], *inputs: np.ndarray) -> list[np.ndarray]:
    """Detect y [..., m] on h [..., m, n]. The noise is a complex covariance or a real variance.

    `threads()` is the most that it may use. Returns the LLRs, the logits, or x_hat and no_eff
    stacked, and each sample's iterations and status.
    """
    plan = _plan(job, tuple((x.shape, x.dtype) for x in inputs))
    result, report = (np.empty(*kind) for kind in plan.outputs)
    if plan.program is None:
        return [result, report]
    arrays = dict(zip(job.inputs, map(np.ascontiguousarray, inputs, plan.dtypes), strict=True))
    arrays.update(result=result, no_eff=result[-1], report=report, counter=np.zeros(1, np.int64))
    common, settings = plan.records[0].copy(), plan.records[1].copy()
    for name, array in arrays.items():
        (common if name in COMMON else settings)[name] = array.ctypes.data
    program, spent = plan.program, []

    def work(*_: object) -> None:
        began = time.perf_counter()
        program(common, settings, np.zeros(plan.workspace, np.int64))
        spent.append(time.perf_counter() - began)

    useful = min(plan.groups, plan.seconds / _MIN_SECONDS + 1)
    _in_threads(work, (arrays, plan), int(min(useful, threads())) if useful >= 2 else 1)
    plan.seconds = sum(spent)
    return [result, report]


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "sionna_odemmse")


if hasattr(os, "register_at_fork"):  # a child inherits the pool, but none of its threads
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def _in_threads(work: Callable[[object], None], memory: object, threads: int) -> None:
    """Each thread holds on to the `memory`, which must outlive it also after Ctrl-C."""
    try:
        helpers = [_helpers().submit(work, memory) for _ in range(threads - 1)]
    except RuntimeError:  # Python is shutting down, or may start no more threads
        _helpers().shutdown()
        _helpers.cache_clear()
        helpers = []
    work(memory)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
