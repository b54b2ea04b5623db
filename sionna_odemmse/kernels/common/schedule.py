"""The factors by which a schedule damps the state in each half step.

They are those of `solvers.flow_stepped`.

Times need double precision, and each lane may have its own step. So this is scalar code, which
remembers the rows that it has computed: most channels share their step with an earlier one.
"""

import math
from typing import Any, NamedTuple

from ..job import fields
from ..simd.lanes import Lanes, routine
from ..simd.memory import Arena, Grid, address_of, grid_at, scalar_of, take, take_scalars, width

# `schedule` has three rows of `knots` entries: ascending times, the transient's integral up to
# each, and its slope from there on. No step goes beyond the time `end`.
SETTINGS = fields(integers="knots", reals="end", arrays="schedule")

STEPS = 128  # whose factors are found at a time
_SLOTS = 64  # at least as many as there are lanes


class Decay(NamedTuple):
    factors: Grid  # by which the state decays: two for each step
    divisor: Grid
    keys: Grid  # [slot, 2]: the step and the number of the first step that a slot holds
    held: Grid  # [lane, 2]: the same for each lane of `factors`
    slots: Grid  # [slot, half step]


@routine
def reserve(settings: Any, arena: Arena, one: Lanes) -> Decay:
    used = int(settings.knots > 0)
    return Decay(
        factors=take(arena, used, 2 * STEPS, one),
        divisor=take(arena, 1, 1, one),
        keys=take_scalars(arena, used * _SLOTS, 2, 0.0),
        held=take_scalars(arena, used * _SLOTS, 2, 0.0),
        slots=take_scalars(arena, used * _SLOTS, 2 * STEPS, 0.0),
    )


@routine
def _fill(settings: Any, decay: Decay, slot: int, step: float, first: int, count: int) -> None:
    """Fill a slot with the factors of `count` half steps, from the step number `first` on."""
    table, last = grid_at(settings.schedule, settings.knots, 0.0), settings.knots - 1
    knot, before = 0, 0.0
    for k in range(count + 1):
        whole, stride = first + k // 2, 1024 if k < 2 else 4
        t = min(whole * step, settings.end)
        if k % 2:
            t = (t + min((whole + 1) * step, settings.end)) / 2
        while True:  # on from the last knot, in ever shorter strides
            if knot + stride < last and table[0, knot + stride] <= t:
                knot += stride
            elif stride > 1:
                stride //= 2
            else:
                break
        integral = table[1, knot] + table[2, knot] * (t - table[0, knot])
        if k:
            decay.slots[slot, k - 1] = math.exp(before - integral)
        before = integral


@routine
def fill_factors(settings: Any, decay: Decay, span: float, divisor: Lanes, first: int) -> None:
    """Fill the factors from step `first` on, for the steps span/divisor that are not NaN."""
    decay.divisor[0], lanes, like = divisor, width(decay.divisor), scalar_of(divisor)
    divisors = grid_at(address_of(decay.divisor, 0), 0, like)
    factors = grid_at(address_of(decay.factors, 0), lanes, like)
    for lane in range(lanes):
        step = span / divisors[lane]
        if not step > 0 or (decay.held[lane, 0] == step and decay.held[lane, 1] == first):
            continue
        count = min(settings.steps - first, STEPS)
        if not (settings.step_size or settings.settles):
            count = min(count, int(divisors[lane]) - first)
        slot = (int(min(divisors[lane], 1e9)) + first // STEPS) % _SLOTS
        if decay.keys[slot, 0] != step or decay.keys[slot, 1] != first:
            decay.keys[slot, 0], decay.keys[slot, 1] = step, first
            _fill(settings, decay, slot, step, first, 2 * count)
        decay.held[lane, 0], decay.held[lane, 1] = step, first
        for k in range(2 * count):
            factors[k, lane] = decay.slots[slot, k]
