"""How much a schedule damps the state in each half step, as in `solvers.flow_stepped`.

Times need double precision, and each lane may have its own step. So this is scalar code, which
remembers the rows that it has computed: most channels share their step with an earlier one.
"""

from typing import Any, NamedTuple

from .job import fields
from .lanes import Lanes, routine
from .memory import Arena, Grid, address_of, grid_at, scalar_of, take, take_scalars, width

# `schedule` has three rows of `knots` entries: ascending times, the transient's integral up to
# each, and its slope from there on. No step goes beyond the time `end`.
SETTINGS = fields(integers="knots", reals="end", arrays="schedule")

STEPS = 128  # whose exponents are found at a time
_SLOTS = 64


class Clock(NamedTuple):
    exponents: Grid  # two for each step
    divisor: Grid
    keys: Grid  # [slot, 2]: the step and the number of the first step that a slot holds
    slots: Grid  # [slot, half step]


@routine
def reserve(settings: Any, arena: Arena, one: Lanes) -> Clock:
    used = int(settings.knots > 0)
    return Clock(
        take(arena, used, 2 * STEPS, one),
        take(arena, 1, 1, one),
        take_scalars(arena, used * _SLOTS, 2, 0.0),
        take_scalars(arena, used * _SLOTS, 2 * STEPS, 0.0),
    )


@routine
def _fill(settings: Any, clock: Clock, slot: int, step: float, first: int, count: int) -> None:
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
            clock.slots[slot, k - 1] = before - integral
        before = integral


@routine
def wind(settings: Any, clock: Clock, span: float, divisor: Lanes, first: int) -> None:
    """Fill the exponents from step `first` on, for the steps span/divisor that are not NaN."""
    clock.divisor[0], lanes, like = divisor, width(clock.divisor), scalar_of(divisor)
    divisors = grid_at(address_of(clock.divisor, 0), 0, like)
    exponents = grid_at(address_of(clock.exponents, 0), lanes, like)
    for lane in range(lanes):
        if divisors[lane] > 0:
            step, count = span / divisors[lane], min(settings.steps - first, STEPS)
            if not (settings.step_size or settings.settles):
                count = min(count, int(divisors[lane]) - first)
            slot = (int(min(divisors[lane], 1e9)) + first // STEPS) % _SLOTS
            if clock.keys[slot, 0] != step or clock.keys[slot, 1] != first:
                clock.keys[slot, 0], clock.keys[slot, 1] = step, first
                _fill(settings, clock, slot, step, first, 2 * count)
            for k in range(2 * count):
                exponents[k, lane] = clock.slots[slot, k]
