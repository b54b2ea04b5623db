"""The decoder's loop. A lane whose codeword is done takes the next one that no thread has."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..job import fields
from ..simd.lanes import BYTES, Lanes, all_true, anywhere, filled, routine, where
from ..simd.memory import (
    Grid,
    address_of,
    arena_in,
    gather,
    grid_at,
    lanes_of,
    scatter,
    take,
    take_scalars,
    width,
)
from ..simd.processor import FLUSH_TO_ZERO, claim, swap_float_mode
from .propagation import Graph, checks_hold, clipped, iterate, reserve

# The record that a routine calls `job`: the sizes, the `Settings`, and the arrays of `launch`.
RECORD = fields(
    integers="codewords variables edges min_sum num_iter hard_out early_stop",
    reals="offset check_max llr_max",
    arrays="table llr state result new_state counter",
)


@routine
def _read(job: Any, graph: Graph, which: Grid, fresh: Lanes) -> Lanes:
    """Load each lane's input, and start the `fresh` ones. Returns the lanes without NaN."""
    llr_max = filled(graph.total[0], job.llr_max)
    valid = all_true(llr_max)
    gather(graph.channel, job.llr, which, job.variables, 0, job.variables)
    for v in range(job.variables):
        graph.channel[v] = x = clipped(-graph.channel[v], llr_max)
        graph.total[v] = where(fresh, x, graph.total[v])
        valid &= x == x
    if job.state:
        gather(graph.state, job.state, which, job.edges, 0, job.edges)
        for edge in range(job.edges):
            valid &= graph.state[edge] == graph.state[edge]
    return valid


@routine
def _write(job: Any, graph: Graph, which: Grid, valid: Lanes) -> None:
    """Store each lane's results so far. Those of an unfinished codeword are overwritten later."""
    llr_max = filled(graph.total[0], job.llr_max)
    for v in range(job.variables):  # in place of the input, which `_read` loads again
        x = clipped(-graph.total[v], llr_max)
        found = where(x >= 0, filled(x, 1), 0) if job.hard_out else x
        graph.channel[v] = where(valid, found, np.nan)
    scatter(graph.channel, job.result, which, job.variables)
    if job.new_state:
        for edge in range(job.edges):
            x = clipped(graph.sent[edge] - graph.total[graph.variable[edge]], llr_max)
            graph.state[graph.place[edge]] = where(valid, x, np.nan)
        scatter(graph.state, job.new_state, which, job.edges)


def source(single: bool) -> Callable[[np.ndarray, np.ndarray], int]:
    """The Python function that `launching.compiler` compiles for one precision.

    It takes the record and a workspace of zeros. It returns 0 when done, or the bytes that a
    workspace must have if this one is too small.
    """

    def program(job_array: Any, workspace: Any) -> int:
        if single:
            scalar: Any = np.float32(1)
        else:
            scalar = np.float64(1)
        job, one, arena = job_array[0], lanes_of(scalar), arena_in(workspace.ctypes.data)
        graph, flags = reserve(job, arena, one), take(arena, 1, 1, one)
        lanes, flag = width(flags), grid_at(address_of(flags, 0), 0, scalar)  # one for each lane
        # Each lane's codeword, as it is read and as it is written, and the iterations that it has
        # left. An idle lane reads the last codeword, and writes to the row after it.
        read, written = take_scalars(arena, 1, lanes, 0), take_scalars(arena, 1, lanes, 0)
        left = take_scalars(arena, 1, lanes, 0)
        if arena[1] + 2 * BYTES > workspace.nbytes:
            return arena[1] + 2 * BYTES

        mode = swap_float_mode(FLUSH_TO_ZERO)
        done = valid = all_true(one)
        while True:
            if anywhere(done):
                flags[0], busy = where(done, one, 0), False
                for lane in range(lanes):
                    if flag[lane]:
                        written[lane] = min(claim(job.counter, 1), job.codewords)
                        read[lane], left[lane] = min(written[lane], job.codewords - 1), job.num_iter
                    busy = busy or written[lane] < job.codewords
                if not busy:
                    break
                valid = _read(job, graph, read, done)
            iterate(job, graph, done)
            for lane in range(lanes):  # 0 if it is idle, 2 after its last iteration, and else 1
                left[lane] -= 1
                flag[lane] = (written[lane] < job.codewords) * (1 + (left[lane] == 0))
            done = flags[0] > 1
            if job.early_stop:
                done |= checks_hold(job, graph, flags[0] == 1)
            if anywhere(done):
                _write(job, graph, written, valid)
        swap_float_mode(mode)
        return 0

    return program
