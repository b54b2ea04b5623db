"""The settled flow of ODE-MMSE and tODE-MMSE, by a direct solve, as in `solvers.flow_exact`."""

from typing import Any

from ..algebra.dense import even, invert
from ..common.linear import Scalars, Work, no_state
from ..job import CONVERGED, INVALID, fields
from ..simd.lanes import Lanes, routine, where, zero
from ..stages.channel import Channel

SETTINGS = fields()

reserve = no_state


@routine
def find_filter(
    job: Any, settings: Any, state: int, channel: Channel, work: Work, scalars: Scalars
) -> tuple[Lanes, Lanes]:
    """Fill X with the inverse of A. Returns the iterations, and each lane's status."""
    size = even(job.n)
    for i in range(size):
        for j in range(i + 1):
            work.filter[i, j] = work.a[i, j]
    definite = invert(work.filter, work.filter, work.scratch_1, work.scratch_reals, size)
    return zero(scalars.eta), where(definite, CONVERGED, INVALID)
