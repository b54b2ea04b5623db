"""The kernel's one loop: it reads a group of channels, hands it to a detector, and writes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..algebra.dense import even
from ..simd.lanes import BYTES, all_true, anywhere, compose, is_finite, where
from ..simd.memory import address_of, arena_in, grid_at, lanes_of, scatter, take, width
from ..simd.processor import FLUSH_TO_ZERO, claim, swap_float_mode
from . import channel, output, precision, prior
from . import noise as noises

# (job, settings, workspace) → 0 when done, the bytes that a workspace must have if this one is too
# small, or WRONG_WIDTH. The first two are arrays of one record, and the last is zeros.
Program = Callable[[np.ndarray, np.ndarray, np.ndarray], int]
WRONG_WIDTH = -1  # the samples were assigned to another number of lanes than the code has


def source(detector: Any, single: bool) -> Program:
    """The Python function that `launching.compiler` compiles for one detector and precision."""
    # These are constants, so that Numba compiles only one of their branches.
    backward, linear = detector.BACKWARD, detector.LINEAR

    def program(job_array: Any, settings_array: Any, workspace: Any) -> int:
        if single:
            scalar: Any = np.float32(1)
        else:
            scalar = np.float64(1)
        job, settings = job_array[0], settings_array[0]
        one = lanes_of(scalar)  # 1 in every lane, which tells a `reserve` the type of its entries
        arena = arena_in(workspace.ctypes.data)
        noise, channels = noises.reserve(job, arena, one), channel.reserve(job, arena, one)
        n = even(job.n)
        scratch = take(arena, n, n, compose(one, one))
        pivots = take(arena, 1, n, one)
        priors, out = prior.reserve(job, arena, one), output.reserve(job, arena, one)
        state = detector.reserve(job, settings, arena, one)
        lanes = width(out.buffer)
        if lanes != job.lanes:
            return WRONG_WIDTH
        if arena[1] + 2 * BYTES > workspace.nbytes:
            return arena[1] + 2 * BYTES

        mode = swap_float_mode(FLUSH_TO_ZERO)
        centred = job.prior != 0 and linear
        in_single = one * job.epsilon > 1e-10  # as the guards are, whatever the lanes
        variance, last_noise = one, grid_at(0, 0, 0)
        while True:
            # The threads take turns at a counter, and each claims a few groups at a time.
            first = claim(job.counter, job.groups_per_claim)
            if first >= job.groups:
                break
            for group in range(first, min(first + job.groups_per_claim, job.groups)):
                offset = channels.offsets[0] = 8 * lanes * group  # in bytes, in a table of int64
                which = grid_at(job.noise_of + offset, 0, 0)
                changed = address_of(last_noise, 0) == 0
                for lane in range(lanes):
                    changed = changed or which[lane] != last_noise[lane]
                if changed:  # a covariance that all samples share is factorised only once
                    variance, last_noise = noises.read(job, noise, which, scalar), which
                channel.read_rows(job, noise, channels, grid_at(job.h_of + offset, 0, 0))
                valid = all_true(one)
                if job.prior or not linear:
                    valid = prior.read(job, priors, grid_at(job.prior_of + offset, 0, 0))
                if centred:
                    prior.centre(job, priors, channels)
                if anywhere(noise.limited[0] > 0):
                    noises.limit_quiet_antennas(job, noise, channels.rows, variance)
                valid &= channel.normal_equations(job, channels, variance)
                if linear:
                    eta = detector.stated_eta(settings, channels)
                else:
                    eta = channels.noise[0]
                    channels.reference[0] = precision.reference_power(
                        job, channels, eta, scratch, pivots
                    )
                delicate, imprecise = precision.judge(
                    job, channels, eta, priors.deviation, centred, scratch, pivots
                )
                imprecise = (imprecise & ~in_single) | (noise.singular[0] > 0)
                if backward:
                    delicate |= detector.cancels(job, settings, channels)
                if anywhere(delicate & in_single):  # which a second launch takes
                    out.buffer[0] = where(delicate, one, 0)
                    scatter(out.buffer, job.delicate, grid_at(job.channel_of + offset, 0, 0), 1)
                    if backward:
                        valid &= ~delicate
                detector.prepare(job, settings, state, channels, priors, out)

                for vector in range(job.vectors):
                    offset = channels.offsets[1] = 8 * lanes * (group * job.vectors + vector)
                    which = grid_at(job.y_of + offset, 0, 0)
                    channel.read_vector(job, noise, channels, which, centred)
                    finite = valid & is_finite(channels.energy[0])
                    if backward:
                        detector.pull_vector(
                            job, settings, state, noise, channels, priors, out, finite
                        )
                    else:
                        detector.detect(job, settings, state, channels, priors, out)
                        which = grid_at(job.out_of + offset, 0, 0)
                        output.write(job, out, priors, which, finite, imprecise, variance)
                if backward:
                    detector.pull_channel(job, settings, state, noise, channels, variance)
        swap_float_mode(mode)
        return 0

    return program
