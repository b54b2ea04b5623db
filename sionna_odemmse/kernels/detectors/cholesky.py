"""The settled flow of ODE-MMSE and tODE-MMSE, by a direct solve, as in `solvers.flow_exact`."""

from typing import Any

from ..algebra import invert
from ..channel import Channel, even
from ..job import CONVERGED, INVALID, fields
from ..lanes import Lanes, routine, where, zero
from ..linear import Scalars, Work, no_state

SETTINGS = fields()

reserve = no_state


@routine
def find_filter(
    job: Any, settings: Any, state: int, channel: Channel, work: Work, scalars: Scalars
) -> tuple[Lanes, Lanes]:
    """Fill X. Returns the iterations, and each lane's status."""
    size = even(job.n)
    for i in range(size):
        for j in range(i + 1):
            work.filter[i, j] = work.a[i, j]
    definite = invert(work.filter, work.filter, work.spare, work.pivots, size)
    return zero(scalars.eta), where(definite, CONVERGED, INVALID)
