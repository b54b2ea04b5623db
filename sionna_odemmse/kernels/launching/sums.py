"""Gradients as sums over the lanes that have read the same sample, in an order that is fixed.

A lane adds up its gradients for as long as all lanes keep their samples, but not beyond the groups
that a thread claims at once. It then writes them to a row of its own, and the rows are added here.
So no sum depends on the threads, and an input that all samples share needs only a few rows.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .assignment import Shape


class Sum(NamedTuple):
    """How the lanes' gradients become that of one array."""

    rows: np.ndarray  # [turns, lanes]: the row that a lane writes after each turn, or −1 for none
    row_count: int
    samples: int
    shape: Shape  # of the array
    dtype: np.dtype
    # What adds the rows: a sparse matrix [samples, rows], or None where the first rows are the
    # samples, or all rows belong to the only one.
    matrix: Any

    def empty_rows(self) -> np.ndarray:
        """The memory that the kernel writes."""
        return np.empty((self.row_count, math.prod(self.shape) // self.samples), self.dtype)

    def of(self, written: np.ndarray) -> np.ndarray:
        """The gradient, from the rows that the kernel has written."""
        if self.matrix is not None:
            total = (self.matrix @ written.view(written.real.dtype)).view(self.dtype)
        else:
            total = written[: self.samples] if self.samples > 1 else written.sum(0)
        return total.reshape(self.shape)


def first_uses(out_of: np.ndarray) -> np.ndarray:
    """A table like `out_of`, with 1 for each sample's first use, and 0 for its spare copies."""
    counts = np.zeros(out_of.size, np.int64)
    counts[np.unique(out_of, return_index=True)[1]] = 1
    return counts.reshape(out_of.shape)


def plan_sum(
    sample_of: np.ndarray, counts: np.ndarray, turns_per_claim: int, shape: Shape, dtype: np.dtype
) -> Sum:
    """The sum for an array whose samples the lanes read as in `sample_of` [turns, lanes].

    `counts` says where that is not a spare copy, which has the gradient 0.
    """
    (turns, lanes), samples = sample_of.shape, int(sample_of.max()) + 1
    begins = np.arange(turns) % turns_per_claim == 0
    begins[1:] |= (sample_of[1:] != sample_of[:-1]).any(1)
    row_of = (np.cumsum(begins) - 1)[:, None] * lanes + np.arange(lanes)
    row_count, ends = int(begins.sum()) * lanes, np.append(begins[1:], True)
    rows, first = np.unique(row_of[counts > 0], return_index=True)
    own, matrix = sample_of[counts > 0][first], None
    if samples > 1 and not np.array_equal(rows, own):
        from scipy import sparse  # which takes longer to import than most calls take

        matrix = sparse.csr_array((np.ones(len(rows), np.int8), (own, rows)), (samples, row_count))
    handed = np.where(ends[:, None], row_of, -1).astype(np.int64)
    return Sum(handed, row_count, samples, shape, dtype, matrix)
