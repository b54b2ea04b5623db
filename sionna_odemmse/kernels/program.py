"""A whole kernel for one solver and precision, compiled once and kept on disk."""

import functools
import hashlib
import pickle
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

from . import channel, linear, messages, output, prior, solvers
from .job import CHOLESKY, DOUBLING, EP, EQUALIZED, OAMP, RECORD
from .lanes import BYTES, compose, is_finite, where
from .memory import address_of, grid_at, lanes_of, width
from .processor import FLUSH_TO_ZERO, claim, swap_float_mode

# (job, workspace) → 0, or the bytes that a workspace must have if this one is too small
Program = Callable[[np.ndarray, np.ndarray], int]

_SIGNATURE = numba.int64(numba.from_dtype(RECORD)[::1], numba.int64[::1])
_COMPILING = threading.Lock()


def _source(solver: int, single: bool) -> Program:
    """Numba drops the branches that these two arguments rule out."""
    nonlinear, real_form = solver in (OAMP, EP), solver == EP

    def program(record: Any, workspace: Any) -> int:
        if single:
            scalar: Any = np.float32(1)
        else:
            scalar = np.float64(1)
        job, one = record[0], lanes_of(scalar)
        arena = grid_at(workspace.ctypes.data, 0, 0)
        arena[0], arena[1] = (address_of(arena, 2) + BYTES - 1) // BYTES * BYTES, 0
        noise, system = channel.reserve(job, arena, one)
        if not nonlinear:
            work, found = linear.reserve(job, arena, one)
        elif real_form:
            step, state = messages.reserve(job, arena, one, 2)
        else:
            step, state = messages.reserve(job, arena, compose(one, one), 1)
        known, out = prior.reserve(job, arena, one), output.reserve(job, arena, one)
        if arena[1] + 2 * BYTES > workspace.nbytes:
            return arena[1] + 2 * BYTES

        mode, lanes = swap_float_mode(FLUSH_TO_ZERO), width(out.buffer)
        variance, last_noise = one, grid_at(0, 0, 0)
        while True:
            first = claim(job.counter, job.claimed)
            if first >= job.groups:
                break
            for group in range(first, min(first + job.claimed, job.groups)):
                offset = 8 * lanes * group
                which = grid_at(job.noise_of + offset, 0, 0)
                fresh = address_of(last_noise, 0) == 0
                for lane in range(lanes):
                    fresh = fresh or which[lane] != last_noise[lane]
                if fresh:
                    variance, last_noise = channel.read_noise(job, noise, which, scalar), which
                which = grid_at(job.h_of + offset, 0, 0)
                scale, sigma2 = channel.read_channel(job, noise, system, which, variance)
                sound = is_finite(scale)
                if nonlinear or job.prior:
                    sound &= prior.read(job, known, grid_at(job.prior_of + offset, 0, 0))

                if nonlinear:
                    iterations = one * job.max_iter
                    if real_form:
                        messages.copy_real_gram(job, system, step)
                    else:
                        messages.copy_gram(job, system, step)
                else:
                    if job.prior:
                        prior.centre_channel(job, known, system)
                    eta = job.eta_per_noise * sigma2 + where(sound, job.eta / scale, 1)
                    lowest, threshold = linear.pose(job, system, work, found, eta, sigma2)
                    if solver == CHOLESKY:
                        iterations, converged = solvers.decompose(job, work, lowest, threshold)
                    elif solver == DOUBLING:
                        iterations, converged = solvers.double(job, work, lowest, threshold)
                    else:
                        iterations, converged = solvers.sweep(job, work, lowest, threshold)
                    linear.assess(job, system, work, found, eta, sigma2, converged)

                for vector in range(job.vectors):
                    offset = 8 * lanes * (group * job.vectors + vector)
                    which = grid_at(job.y_of + offset, 0, 0)
                    energy = channel.read_vector(job, noise, system, which, scale)
                    if nonlinear:
                        converged = messages.detect(
                            job, system, known, step, state, out, sigma2, energy
                        )
                    else:
                        if job.prior:
                            prior.centre_vector(job, known, system.matched)
                        linear.equalize(job, system.matched, work, found, out.x_hat, out.no_eff)
                        if job.prior:
                            prior.restore(job, known, out.x_hat, out.no_eff)
                        if job.output != EQUALIZED:
                            output.find_logits(job, out)
                    which = grid_at(job.out_of + offset, 0, 0)
                    valid = sound & is_finite(energy + iterations)
                    output.write(job, out, known, which, valid, iterations, converged)
        swap_float_mode(mode)
        return 0

    return program


def _fingerprint() -> str:
    """Numba notices a change only in this file, but the program is made of all of them."""
    folder = Path(__file__).parent
    files = [*sorted(folder.glob("*.py")), *folder.parent.glob("_numerics.py")]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


@functools.cache
def _compiled(solver: int, single: bool) -> Program:
    source: Any = _source(solver, single)
    # The name is that of the cache's files, which two processes must not write for two programs.
    source.__qualname__ = f"solver{solver}_{'single' if single else 'double'}_{_fingerprint()}"
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        program = dispatcher(source)
        program.enable_caching()
        try:
            program.compile(_SIGNATURE)
        except (pickle.UnpicklingError, EOFError):  # a damaged file
            program.recompile()  # which empties the cache
            program.compile(_SIGNATURE)
    except (OSError, RuntimeError):  # no folder to write to, or a full disk
        program = dispatcher(source)
        program.compile(_SIGNATURE)
    program.disable_compile()
    return program


def compiled(solver: int, single: bool) -> Program:
    with _COMPILING:
        return _compiled(solver, single)
