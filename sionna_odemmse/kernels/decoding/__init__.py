"""Belief propagation with the flooding schedule, with one codeword in each SIMD lane.

Sionna's own loop is its reference. This file describes a call, without loading Numba.
"""

from typing import NamedTuple

import numpy as np


class Settings(NamedTuple):
    min_sum: bool  # whether a check sends its least magnitude, and not the exact box-plus
    offset: float  # which min-sum takes off that magnitude
    check_max: float  # the greatest magnitude that a check sends
    llr_max: float  # the greatest magnitude of an input, of a variable's message and of an output
    num_iter: int  # at least 1
    hard_out: bool
    early_stop: bool
    return_state: bool


def edge_table(checks: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """The table [3, edges] of a graph, from the two ends of each edge in the order of the state.

    Its edges are sorted by check. Each has its variable, its place in the state, and the number of
    the first edge of the next check.
    """
    places = np.lexsort((variables, checks))
    ends = np.searchsorted(checks[places], checks[places], side="right")
    return np.stack([variables[places], places, ends]).astype(np.int32)
