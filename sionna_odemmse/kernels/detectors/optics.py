"""The flow in an `OpticalCircuit`, as in `circuit.optics` and `solvers.propagator`.

It always runs in double precision, with the thresholds of the layer's own.
"""

import math
from typing import Any, NamedTuple

from ...utils.numerics import RESOLUTION
from ..algebra import exponential
from ..algebra.dense import GENERAL, adjoint, cholesky, clear, copy, even, times_adjoint
from ..algebra.exponential import Ladder, combine, matrix
from ..common import flow, matrix_flow, mesh, modes, schedule, stepping
from ..common.circuit import Hardware
from ..common.linear import Scalars, Work, regularise
from ..common.matrix_flow import Flow
from ..common.mesh import Mesh
from ..common.modes import Modes
from ..common.schedule import Decay
from ..job import REFUSED, fields
from ..simd.lanes import (
    Lanes,
    abs2,
    all_true,
    compose,
    conj,
    filled,
    maximum,
    real,
    routine,
    sqrt,
    where,
    zero,
)
from ..simd.memory import SLACK, Arena, Grid, gather, grid_at, take
from ..stages.channel import Channel
from ..stages.output import status_of

# The `*pieces` are tables of `schedules.pieces`, for states and for variances. Neither has more
# than this `depth` and these `terms`. The schedule leaves the share `kept` of the first state.
SETTINGS = (
    stepping.SETTINGS
    | mesh.SETTINGS
    | fields(integers="stepped depth terms", reals="kept", arrays="mesh_draws pieces noise_pieces")
)


class State(NamedTuple):
    modes: Modes
    mesh: Mesh
    ladder: Ladder
    decay: Decay
    draws: Grid
    a: Grid  # the stored G, plus the loading
    back: Grid  # Aᴴ


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> State:
    n, z = even(job.n), compose(one, one)
    return State(
        modes=modes.reserve(job, arena, one),
        mesh=mesh.reserve(job, arena, one),
        ladder=exponential.reserve(job, arena, one, settings.depth, settings.terms),
        decay=schedule.reserve(settings, arena, one),
        draws=take(arena, 1, 2 * n * n + SLACK, z),
        a=take(arena, n, n, z),
        back=take(arena, n, n, z),
    )


@routine
def _arrange(job: Any, values: Grid, v: Grid) -> None:
    """Sort the eigenvalues to fall, and fix each eigenvector's free phase."""
    for sweep in range(job.n):
        for k in range(sweep % 2, job.n - 1, 2):
            first, second = values[k], values[k + 1]
            swap = first < second
            values[k], values[k + 1] = where(swap, second, first), where(swap, first, second)
            for i in range(job.n):
                left, right = v[i, k], v[i, k + 1]
                v[i, k], v[i, k + 1] = where(swap, right, left), where(swap, left, right)
    for k in range(job.n):
        mark = zero(v[0])
        for i in range(job.n):
            mark += v[i, k] / (i + math.pi)
        for i in range(job.n):
            v[i, k] *= conj(mark) / sqrt(abs2(mark))


@routine
def _least_eta(job: Any, channel: Channel) -> Lanes:
    """The floor under η, as in `core.precision`."""
    leak = total = zero(channel.power[0])
    for i in range(job.n):
        total += channel.power[i]
        for j in range(i + 1):
            leak = maximum(leak, abs2(channel.gram[i, j] - conj(channel.gram[j, i])))
    return sqrt(leak) * job.rounding + total * (RESOLUTION * job.n)


@routine
def hold(job: Any, settings: Any, own: State, channel: Channel, work: Work, eta: Lanes) -> Lanes:
    """Replace G by the meshes' product, and fill A. Returns where the loop is stable.

    Elsewhere, a flow that should settle gets the identity for A.
    """
    n, size, count = job.n, even(job.n), job.n * (job.n - 1) // 2
    values, v, first = own.modes.spectrum.values, own.modes.spectrum.vectors, work.scratch_2
    modes.decompose_gram(job, channel, work, own.modes, True)
    _arrange(job, values, v)
    if settings.mesh_draws:
        which = grid_at(job.channel_of + channel.offsets[0], 0, 0)
        gather(own.draws, settings.mesh_draws, which, 8 * count, 0, 8 * count)
    adjoint(first, v, size)
    mesh.realise(job, settings, own.mesh, first, own.draws, 0)
    mesh.realise(job, settings, own.mesh, v, own.draws, count)
    adjoint(work.scratch_3, first, size)
    for i in range(n):
        for k in range(n):
            v[i, k] *= values[k]
    times_adjoint(channel.gram, v, work.scratch_3, size, n, GENERAL)
    for i in range(n):
        channel.power[i] = real(channel.gram[i, i])
    regularise(job, channel, work, maximum(eta, _least_eta(job, channel)), 0)
    copy(own.a, channel.gram, size)
    for i in range(n):
        own.a[i, i] += work.loading[i]
    stable = exponential.settle(job, own.ladder, own.a, 0, 1)
    if settings.settles:
        for i in range(n):
            for j in range(n):
                own.a[i, j] = where(stable, own.a[i, j], 1.0 if i == j else 0.0)
    adjoint(own.back, own.a, size)
    return stable


@routine
def _integral(job: Any, settings: Any, own: State, out: Grid, scale: Lanes, power: int) -> None:
    """Fill `out` with the filter from a start at 0, or with `power` 2 the noise's covariance."""
    if settings.settles:
        exponential.settle(job, own.ladder, own.a, 1, power)
        copy(out, matrix(job, own.ladder.spans, 1), even(job.n))
    else:
        t = flow.scaled_time(settings.t, scale)
        pieces = settings.pieces if power == 1 else settings.noise_pieces
        exponential.integrate(job, own.ladder, out, own.a, t, pieces, power)


@routine
def find_filter(
    job: Any, settings: Any, own: State, channel: Channel, work: Work, scalars: Scalars
) -> tuple[Lanes, Lanes]:
    """Fill X with the flow's filter. Returns the steps, and each lane's status."""
    scale, state = channel.scale[0], Flow(a=own.a, back=own.back, work=work)
    taken, converged, refused = zero(scale), all_true(scale), scale < 0
    if settings.stepped:
        taken, running, refused = matrix_flow.run(job, settings, state, own.decay, scalars, scale)
        converged = ~running
    else:
        _integral(job, settings, own, work.filter, scale, 1)
        if settings.from_matched_filter and not settings.settles:
            x = work.filter
            combine(job, x, filled(scale, 1), x, scale * settings.kept, own.ladder.spans)
    if not settings.settles:
        rounding = filled(scale, job.rounding**2)
        converged = matrix_flow.solved(job, state, scalars, rounding, not settings.stepped)
    return taken, where(refused, REFUSED, status_of(converged))


@routine
def add_analog_noise(
    job: Any, settings: Any, parts: Hardware, channel: Channel, work: Work, own: State
) -> None:
    """Fill `shaping`, and add the analog noise to each `variance`, as in `circuit.analog`."""
    size, covariance, pivots = even(job.n), work.scratch_1, work.scratch_reals
    intensity = settings.analog_noise / channel.scale[0]
    _integral(job, settings, own, covariance, channel.scale[0], 2)
    clear(parts.shaping, size, size)
    for i in range(job.n):
        parts.variance[i] += real(covariance[i, i]) * intensity
        covariance[i, i] = maximum(real(covariance[i, i]) * (1 + 2e-15 * job.n), 1e-300)
    cholesky(covariance, pivots, size)
    for i in range(job.n):
        for j in range(i):
            parts.shaping[i, j] = covariance[i, j] * sqrt(intensity)
        parts.shaping[i, i] = sqrt(intensity) / pivots[i]
