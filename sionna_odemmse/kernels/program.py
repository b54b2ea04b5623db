"""The kernel's one loop: it reads a group of channels, hands it to a detector, and writes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import channel, output, prior
from .lanes import BYTES, is_finite
from .memory import address_of, grid_at, lanes_of, width
from .processor import FLUSH_TO_ZERO, claim, swap_float_mode

# (job, settings, workspace) → 0 when done, the bytes that a workspace must have if this one is too
# small, or WRONG_WIDTH. The first two are arrays of one record, and the last is zeros.
Program = Callable[[np.ndarray, np.ndarray, np.ndarray], int]
WRONG_WIDTH = -1  # the samples were assigned to another number of lanes than the code has


def source(detector: Any, single: bool) -> Program:
    """The Python function that `compiler` compiles for one detector and precision."""

    def program(jobs: Any, own: Any, workspace: Any) -> int:
        if single:
            scalar: Any = np.float32(1)
        else:
            scalar = np.float64(1)
        job, settings, one = jobs[0], own[0], lanes_of(scalar)
        arena = grid_at(workspace.ctypes.data, 0, 0)
        arena[0], arena[1] = (address_of(arena, 2) + BYTES - 1) // BYTES * BYTES, 0
        noise, system = channel.reserve(job, arena, one)
        known, out = prior.reserve(job, arena, one), output.reserve(job, arena, one)
        state = detector.reserve(job, settings, arena, one)
        lanes = width(out.buffer)
        if lanes != job.lanes:
            return WRONG_WIDTH
        if arena[1] + 2 * BYTES > workspace.nbytes:
            return arena[1] + 2 * BYTES

        mode, centred = swap_float_mode(FLUSH_TO_ZERO), job.prior != 0 and detector.LINEAR
        variance, last_noise = one, grid_at(0, 0, 0)
        while True:
            # The threads take turns at a counter, and each claims a few groups at a time.
            first = claim(job.counter, job.claimed)
            if first >= job.groups:
                break
            for group in range(first, min(first + job.claimed, job.groups)):
                offset = system.offsets[0] = 8 * lanes * group
                which = grid_at(job.noise_of + offset, 0, 0)
                changed = address_of(last_noise, 0) == 0
                for lane in range(lanes):
                    changed = changed or which[lane] != last_noise[lane]
                if changed:  # a covariance that all samples share is factorised only once
                    variance, last_noise = channel.read_noise(job, noise, which, scalar), which
                channel.read_rows(job, noise, system, grid_at(job.h_of + offset, 0, 0))
                valid = one > 0
                if job.prior or not detector.LINEAR:
                    valid = prior.read(job, known, grid_at(job.prior_of + offset, 0, 0))
                if centred:
                    prior.centre(job, known, system)
                valid &= channel.normal_equations(job, system, variance)
                detector.prepare(job, settings, state, system, known, out)

                for vector in range(job.vectors):
                    offset = system.offsets[1] = 8 * lanes * (group * job.vectors + vector)
                    which = grid_at(job.y_of + offset, 0, 0)
                    channel.read_vector(job, noise, system, which, centred)
                    detector.detect(job, settings, state, system, known, out)
                    which = grid_at(job.out_of + offset, 0, 0)
                    output.write(job, out, known, which, valid & is_finite(system.energy[0]))
        swap_float_mode(mode)
        return 0

    return program
