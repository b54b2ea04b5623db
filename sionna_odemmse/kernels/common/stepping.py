"""The choice of the flow's steps, and the loop over them, as in `solvers.flow_stepped`."""

import math
from typing import Any

from ..job import fields
from ..simd.lanes import Lanes, anywhere, ceil, filled, maximum, routine, where, zero
from . import flow, schedule
from .linear import Scalars, Work
from .schedule import Decay

# With a `step_size`, or if the flow settles, `steps` is their number or limit, and the last one is
# `last_share` of the others. Else there are between `least_steps` and `steps` for each channel.
# `stable` and `settling` are products of step and eigenvalue.
SETTINGS = (
    flow.SETTINGS
    | schedule.SETTINGS
    | fields(integers="rk4 steps least_steps", reals="step_size last_share stable settling")
)


@routine
def largest_rate(job: Any, settings: Any, scale: Lanes) -> Lanes:
    """The largest eigenvalue of A that the user's `step_size` can take. It is ∞ without one."""
    return settings.stable * (1 + 8 * job.epsilon) / (scale * settings.step_size)


def stepper(step: Any, unsolved: Any) -> Any:
    """The routine that steps a state `own`, given two routines on it.

    step(job, rk4, own, eta, h, early, late)    takes a step; the schedule leaves the shares `early`
                                                and `late` of a state in its two halves
    unsolved(job, wanted, own, scalars, h)      returns the lanes that have not settled
    """

    @routine
    def run(
        job: Any,
        settings: Any,
        own: Any,
        decay: Decay,
        work: Work,
        scalars: Scalars,
        scale: Lanes,
        bound: Lanes,
        refused: Lanes,
    ) -> tuple[Lanes, Lanes, Lanes]:
        """Returns the steps, and the lanes that are unsolved or whose steps cannot be taken.

        `bound` is that of `solvers.bounds.certain`, and `refused` the verdict on a `step_size`.
        """
        # The step is span/divisor. `schedule` needs the two apart, for their digits.
        fastest, steps = (bound + job.negligible) * scale, filled(scale, settings.steps)
        if settings.step_size:
            span, divisor = settings.step_size, filled(scale, 1)
        elif settings.settles:
            span, divisor = settings.settling, fastest
        else:
            span, divisor = settings.t, maximum(ceil(fastest * settings.t), settings.least_steps)
            steps, refused = divisor, ~(divisor <= settings.steps)
            if not settings.t:
                steps = zero(scale)
        h = scale * span / divisor

        running, taken, early, late = ~refused, zero(h), filled(h, 1), filled(h, 1)
        for k in range(settings.steps + 1):
            if settings.settles:
                running &= unsolved(job, work.wanted, own, scalars, h)
            moving = running & (taken < steps)
            if not anywhere(moving):
                break
            if settings.knots:
                row = 2 * (k % schedule.STEPS)
                if row == 0:
                    schedule.fill_factors(
                        settings, decay, span, where(moving, divisor, math.nan), k
                    )
                early = where(moving, decay.factors[row], 1)
                late = where(moving, decay.factors[row + 1], 1)
            share = settings.last_share if k == settings.steps - 1 else 1.0
            step(job, settings.rk4, own, scalars.eta, where(moving, h * share, 0), early, late)
            taken += where(moving, 1, 0)
        return taken, running, refused

    return run
