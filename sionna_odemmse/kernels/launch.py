"""Runs a job on NumPy arrays: deals the samples out to lanes, and the lanes to threads."""

import functools
import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from .. import _numerics
from . import program
from .job import EQUALIZED, LOGITS, RECORD, Job
from .lanes import BYTES

Shape = tuple[int, ...]

_MIN_GROUPS = 8  # below this, the vectors of a shared channel are spread over more lanes
_MIN_SHARE = 2**14  # entries of the input that repay waking a thread
_CLAIMS = 8  # for each thread, so that a slow one holds up the others only briefly


class _Deal(NamedTuple):
    """Which sample of each array a lane reads, and which it writes."""

    batch: Shape
    h_of: np.ndarray  # [groups, lanes]
    noise_of: np.ndarray
    prior_of: np.ndarray
    y_of: np.ndarray  # [groups, vectors, lanes]
    out_of: np.ndarray


@functools.lru_cache(maxsize=8)
def _deal(y: Shape, h: Shape, noise: Shape, prior: Shape, lanes: int) -> _Deal:
    """For these batch shapes. Spare lanes repeat a sample, and write the same result again."""
    batch = np.broadcast_shapes(y, h, noise, prior)
    channels = np.broadcast_shapes(h, noise, prior, (1,) * len(batch))
    order = sorted(range(len(batch)), key=lambda axis: channels[axis] == 1)
    count = math.prod(channels)
    shared = math.prod(batch) // count
    copies = min(shared, max(_MIN_GROUPS * lanes // count, 1))
    vectors, groups = -(-shared // copies), -(-count * copies // lanes)
    channel, copy = np.divmod(np.minimum(np.arange(groups * lanes), count * copies - 1), copies)
    vector = copy.reshape(groups, 1, lanes) * vectors + np.arange(vectors)[:, None]
    sample = channel.reshape(groups, 1, lanes) * shared + np.minimum(vector, shared - 1)

    def numbers(shape: Shape, samples: np.ndarray) -> np.ndarray:
        own = np.arange(math.prod(shape), dtype=np.int64).reshape(shape)
        return np.ascontiguousarray(np.broadcast_to(own, batch).transpose(order).ravel()[samples])

    first, y_of = sample[:, 0], numbers(y, sample)
    out_of = y_of if y == batch else numbers(batch, sample)
    h_of, noise_of, prior_of = (numbers(x, first) for x in (h, noise, prior))
    return _Deal(batch, h_of, noise_of, prior_of, y_of, out_of)


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "sionna_odemmse")


if hasattr(os, "register_at_fork"):  # a child inherits the pool, but none of its threads
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def run(
    job: Job,
    threads: int,
    y: np.ndarray,
    h: np.ndarray,
    noise: np.ndarray,
    prior: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Detect y [..., m] on h [..., m, n]. `noise` is a complex covariance or a real variance.

    Returns the LLRs, the logits, or x_hat and no_eff stacked, and each sample's iterations and end.
    """
    (m, n), cdtype, rdtype = h.shape[-2:], h.dtype, h.real.dtype
    covariance = noise.dtype.kind == "c"
    if y.shape[-1:] != (m,) or (covariance and noise.shape[-2:] != (m, m)):
        raise ValueError(f"`y` {y.shape} and `s` {noise.shape} do not fit `h` {h.shape}.")
    if prior is not None and prior.shape[-2:] != (n, job.bits):
        raise ValueError(f"`prior` {prior.shape} does not fit `h` {h.shape} and {job.bits} bits.")
    shapes = (
        y.shape[:-1],
        h.shape[:-2],
        noise.shape[:-2] if covariance else noise.shape,
        () if prior is None else prior.shape[:-2],
    )
    empty = any(0 in shape for shape in shapes)
    deal = None if empty else _deal(*shapes, BYTES // rdtype.itemsize)
    batch = np.broadcast_shapes(*shapes) if deal is None else deal.batch
    if job.output == EQUALIZED:
        result = np.empty((2, *batch, n), cdtype)
    elif job.output == LOGITS:
        result = np.empty((*batch, n, job.axes, len(job.levels)), rdtype)
    else:
        result = np.empty((*batch, n, job.bits), rdtype)
    results = [result, np.empty((*batch, 2), rdtype)]
    if deal is None:
        return results

    groups, vectors, _ = deal.y_of.shape
    threads = max(min(threads, groups, (h.size + y.size + noise.size) * n // _MIN_SHARE), 1)
    epsilon = float(np.finfo(rdtype).eps)
    arrays = {
        "y": np.ascontiguousarray(y, cdtype),
        "h": np.ascontiguousarray(h),
        "noise": np.ascontiguousarray(noise, cdtype if covariance else rdtype),
        "levels": np.array(job.levels, np.float64),
        "first": results[0],
        "second": result[-1],
        "report": results[-1],
        "counter": np.zeros(1, np.int64),
        **{name: getattr(deal, name) for name in _Deal._fields[1:]},
    }
    if prior is not None:
        arrays["prior"] = np.ascontiguousarray(prior, rdtype)
    values = {
        **vars(job),
        "prior": 0,
        **{name: array.ctypes.data for name, array in arrays.items()},
        "n": n,
        "m": m,
        "groups": groups,
        "vectors": vectors,
        "claimed": max(groups // (_CLAIMS * threads), 1),
        "covariance": covariance,
        "level_count": len(job.levels),
        "bits": job.bits,
        "epsilon": epsilon,
        "negligible": _numerics.negligible(epsilon),
        "rounding": _numerics.rounding(epsilon, n, m),
        "tolerance": _numerics.tolerance(epsilon),
    }
    record = np.array([tuple(values[name] for name in RECORD.names or ())], RECORD)
    _in_threads(program.compiled(job.solver, rdtype == np.float32), record, arrays, threads)
    return results


def _in_threads(kernel: program.Program, record: np.ndarray, arrays: object, threads: int) -> None:
    """Each thread holds on to the `arrays`, which must outlive it also after Ctrl-C."""
    words = kernel(record, np.empty(2, np.int64)) // 8 + 1

    def work(_: object) -> None:
        kernel(record, np.empty(words, np.int64))

    try:
        helpers = [_helpers().submit(work, arrays) for _ in range(threads - 1)]
    except RuntimeError:  # Python is shutting down, or may start no more threads
        _helpers().shutdown()
        _helpers.cache_clear()
        helpers = []
    work(arrays)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
