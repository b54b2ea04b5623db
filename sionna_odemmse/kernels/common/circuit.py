"""A flow in a linear, imperfect circuit, as in `circuit.storage` and `circuit.readout`.

The flow's `find_filter` sees the matrix that the circuit stores. The filter is then judged against
the true channel. The random numbers are inputs of the call, so they are the portable path's.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

from ...circuit import CONVERTER_RANGE, UNSTABLE
from ..algebra.dense import GENERAL, HERMITIAN, cholesky, copy, even, times_adjoint, times_conj
from ..job import CONVERGED, INVALID, UNCONVERGED, fields
from ..simd.lanes import (
    Lanes,
    abs2,
    all_true,
    anywhere,
    compose,
    conj,
    filled,
    imag,
    maximum,
    minimum,
    real,
    rint,
    routine,
    sqrt,
    where,
    zero,
)
from ..simd.memory import SLACK, Arena, Grid, gather, grid_at, take
from ..stages.channel import Channel
from ..stages.output import Output
from ..stages.prior import Prior
from . import flow, linear, modes
from .linear import Work
from .modes import Modes

# The `*_levels` are those above 0, or 0 for no rounding. `ideal` says that the only imperfection is
# the analog noise. The `*_draws` are standard complex normal samples, and `noise_response` is the
# schedule's table for variances.
SETTINGS = flow.SETTINGS | fields(
    integers="ideal stores_channel can_be_unstable",
    reals="weight_levels input_levels output_levels relative_error weight_error analog_noise",
    arrays="relative_draws weight_draws analog_draws noise_response",
)


class Hardware(NamedTuple):
    entries: Grid  # of the stored matrix, one row after the other
    draws: Grid
    rows: Grid  # Ĥᴴ, if the circuit stores the channel
    signal: Grid  # the adjoint of what maps the symbols to the circuit's input b̂
    shaping: Grid  # the root of the analog noise's covariance
    gain: Grid
    variance: Grid
    active: Grid  # 1 for each stream that arrives on the true channel
    ranges: Grid  # the full scale of the input converter, and that of the output converter


@routine
def _reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> Hardware:
    n, m, z = even(job.n), even(job.m), compose(one, one)
    count = n * (m if settings.stores_channel else n) + SLACK
    return Hardware(
        entries=take(arena, 1, count, z),
        draws=take(arena, 1, count, z),
        rows=take(arena, n * settings.stores_channel, m, z),
        signal=take(arena, n, n, z),
        shaping=take(arena, n, n, z),
        gain=take(arena, 1, n, z),
        variance=take(arena, 1, n, one),
        active=take(arena, 1, n, one),
        ranges=take(arena, 1, 2, one),
    )


@routine
def _round(job: Any, z: Grid, count: int, full_scale: Lanes, levels: float) -> None:
    """Round each part of the first `count` entries to the nearest level within the full scale."""
    if levels:
        size = full_scale / levels + job.negligible**2
        for k in range(count):
            re = minimum(maximum(real(z[k]), -full_scale), full_scale)
            im = minimum(maximum(imag(z[k]), -full_scale), full_scale)
            z[k] = rint(compose(re, im) / size) * size


@routine
def _converter(job: Any, strongest: Lanes, levels: float) -> tuple[Lanes, Lanes]:
    """A converter's full scale for signals up to this power, and the variance of its rounding."""
    full_scale = CONVERTER_RANGE * sqrt(strongest * 0.5 + job.negligible**2)
    return full_scale, abs2(full_scale / levels) * (1 / 6) if levels else zero(strongest)


@routine
def _program(job: Any, settings: Any, parts: Hardware, count: int, which: Grid) -> None:
    """Round the stored entries to the devices' levels, and add the devices' errors."""
    entries, draws, full_scale = parts.entries, parts.draws, zero(parts.ranges[0])
    for k in range(count):
        full_scale = maximum(full_scale, maximum(abs(real(entries[k])), abs(imag(entries[k]))))
    _round(job, entries, count, full_scale, settings.weight_levels)
    if settings.relative_error:
        gather(draws, settings.relative_draws, which, 2 * count, 0, 2 * count)
        for k in range(count):
            error = draws[k] * (math.sqrt(2) * settings.relative_error)
            entries[k] += compose(real(entries[k]) * real(error), imag(entries[k]) * imag(error))
    if settings.weight_error:
        gather(draws, settings.weight_draws, which, 2 * count, 0, 2 * count)
        for k in range(count):
            entries[k] += draws[k] * (full_scale * (math.sqrt(2) * settings.weight_error))


@routine
def _store(job: Any, settings: Any, parts: Hardware, channel: Channel) -> Lanes:
    """Replace the channel's G by the stored one. Returns the variance of the input's rounding."""
    n, m, gram, entries = job.n, job.m, channel.gram, parts.entries
    noise, unit, strongest = channel.noise[0], 1 / sqrt(channel.scale[0]), zero(channel.noise[0])
    height = m if settings.stores_channel else n
    for k in range(height):
        power = zero(noise)
        for i in range(n):
            entry = conj(channel.rows[i, k]) * unit if settings.stores_channel else gram[k, i]
            entries[k * n + i], power = entry, power + abs2(entry)
        power += noise if settings.stores_channel else noise * channel.power[k]
        strongest = maximum(strongest, power)
    _program(job, settings, parts, height * n, grid_at(job.channel_of + channel.offsets[0], 0, 0))

    if settings.stores_channel:
        for i in range(even(n)):
            for k in range(even(m)):
                inside = i < n and k < m
                parts.rows[i, k] = conj(entries[k * n + i]) if inside else zero(entries[0])
                channel.rows[i, k] *= unit
        times_adjoint(gram, parts.rows, parts.rows, even(n), m, HERMITIAN)
        times_adjoint(parts.signal, channel.rows, parts.rows, even(n), m, GENERAL)
    else:
        copy(parts.signal, gram, even(n))
        for i in range(n):  # one device holds an entry and its mirror image
            for j in range(i):
                gram[j, i], gram[i, j] = entries[j * n + i], conj(entries[j * n + i])
            gram[i, i] = real(entries[i * n + i])
    for i in range(n):
        channel.power[i] = real(gram[i, i])
    parts.ranges[0], added = _converter(job, strongest, settings.input_levels)
    return added


@routine
def _stable(
    job: Any, settings: Any, parts: Hardware, channel: Channel, work: Work, eta: Lanes
) -> Lanes:
    """The lanes in which the stored loop is definite.

    In the others, a flow that should settle gets the true G instead.
    """
    if not settings.can_be_unstable:
        return all_true(eta)
    linear.regularise(job, channel, work, eta, 0)
    stable = cholesky(work.a, work.scratch_reals, even(job.n))
    if settings.settles and anywhere(~stable):
        for i in range(job.n):
            for j in range(job.n):
                channel.gram[i, j] = where(stable, channel.gram[i, j], parts.signal[i, j])
            channel.power[i] = real(channel.gram[i, i])
    return stable


@routine
def _gain_and_variance(
    job: Any, settings: Any, parts: Hardware, channel: Channel, work: Work, added: Lanes
) -> None:
    """Fill each stream's `gain` and `variance` on the true channel.

    X becomes P itself. The input's noise is σ²·G + added·I, or (σ² + added)·Ĝ with Ĥ stored.
    """
    n, size, p, noise = job.n, even(job.n), work.filter, channel.noise[0]
    response = work.scratch_1
    for i in range(size):
        for j in range(size):
            p[i, j] *= work.weights[i] * work.weights[j]
    times_adjoint(response, p, parts.signal, size, size, GENERAL)
    coloured, white = response, added
    if settings.stores_channel:
        coloured, noise, white = work.scratch_2, noise + added, zero(added)
        times_adjoint(coloured, p, channel.gram, size, size, GENERAL)
    for i in range(n):
        interference = amplification = zero(noise)
        for j in range(n):
            if j != i:
                interference += abs2(response[i, j])
            amplification += real(coloured[i, j] * conj(p[i, j])) * noise + abs2(p[i, j]) * white
        parts.gain[i], parts.variance[i] = response[i, i], interference + maximum(amplification, 0)
        work.weights[i] = 1


@routine
def _add_analog_noise(
    job: Any, settings: Any, parts: Hardware, channel: Channel, work: Work, own: Modes, eta: Lanes
) -> None:
    """Fill `shaping`, and add the analog noise to each `variance`, as in `circuit.analog`.

    `own` holds the spectrum of the stored G.
    """
    values, vectors, scale = own.spectrum.values, own.spectrum.vectors, channel.scale[0]
    t, deviations = flow.scaled_time(settings.t, scale), own.scratch
    modes.uncertainty(job, channel, own.spectrum, own.state)
    for k in range(job.n):
        rate = 2 * (values[k] + maximum(eta, own.state[k]))
        span = 1 / rate
        if not settings.settles:
            span = t * flow.mean_response(job, rate * t, settings.noise_response, own.residual)
        own.state[k] = span * (settings.analog_noise / scale)
        deviations[k] = sqrt(own.state[k])
    modes.function_of(job, parts.shaping, work.scratch_1, vectors, deviations)
    for i in range(job.n):
        parts.variance[i] += modes.diagonal_entry(job, vectors, own.state, i)


@routine
def _convert_output(job: Any, settings: Any, parts: Hardware, work: Work) -> None:
    """Fill the output's range, and each stream's `unbias` and `variance`."""
    strongest = zero(parts.ranges[0])
    for i in range(job.n):
        strongest = maximum(strongest, abs2(parts.gain[i]) * parts.active[i] + parts.variance[i])
    parts.ranges[1], added = _converter(job, strongest, settings.output_levels)
    for i in range(job.n):
        linear.unbias(job, work, i, parts.gain[i], parts.variance[i] + added, parts.active[i] > 0)


@routine
def _detect(
    job: Any, settings: Any, state: Any, channel: Channel, prior: Prior, out: Output
) -> None:
    """Pass one vector through the circuit's converters, its filter and its analog noise."""
    work, parts, n, size = state[0], state[1], job.n, even(job.n)
    if settings.stores_channel:
        unit = 1 / sqrt(channel.scale[0])
        for k in range(job.m):
            channel.received[k] *= unit
        _round(job, channel.received, job.m, parts.ranges[0], settings.input_levels)
        times_conj(channel.matched, parts.rows, channel.received, size, even(job.m))
    else:
        _round(job, channel.matched, n, parts.ranges[0], settings.input_levels)
    linear.apply_filter(job, work, channel.matched, out.x_hat)
    if settings.analog_noise:
        which, white = grid_at(job.out_of + channel.offsets[1], 0, 0), work.scratch_row
        gather(parts.draws, settings.analog_draws, which, 2 * n, 0, 2 * n)
        for i in range(size):
            white[i] = conj(parts.draws[i]) if i < n else zero(parts.draws[0])
        times_conj(parts.draws, parts.shaping, white, size, size)
        for i in range(n):
            out.x_hat[i] += parts.draws[i]
    _round(job, out.x_hat, n, parts.ranges[1], settings.output_levels)
    linear.soft_output(job, work, prior, out)


def detector(solver: ModuleType) -> dict[str, Any]:
    """The `SETTINGS` and the three routines of a flow in a circuit, for its file in `detectors`."""
    # A flow that works on the modes has them first in its state, and the analog noise shares them.
    has_modes = hasattr(solver, "modes")
    # Meshes of interferometers hold G in a way of their own, after which it has no such modes.
    has_meshes = hasattr(solver, "mesh")

    @routine
    def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> Any:
        own = solver.reserve(job, settings, arena, one)
        spectral = own[0] if has_modes else modes.reserve(job, arena, one)
        return linear.reserve(job, arena, one), _reserve(job, settings, arena, one), own, spectral

    @routine
    def prepare(
        job: Any, settings: Any, state: Any, channel: Channel, prior: Prior, out: Output
    ) -> None:
        work, parts, own, spectral = state
        eta = linear.eta_of(settings, channel)
        for i in range(job.n):
            parts.active[i] = where(channel.power[i] > job.negligible, 1, 0)
        added = _store(job, settings, parts, channel)
        if has_meshes:
            stable = solver.hold(job, settings, own, channel, work, eta)
        else:
            stable = _stable(job, settings, parts, channel, work, eta)
        scalars = linear.regularise(job, channel, work, eta, settings.precondition)
        if not settings.ideal:  # the devices' errors also couple a silent stream
            for i in range(job.n):
                work.wanted[i] = 1
        iterations, status = solver.find_filter(job, settings, own, channel, work, scalars)
        if settings.ideal and settings.settles:
            linear.polish(job, channel, work, eta, status <= CONVERGED)
        _gain_and_variance(job, settings, parts, channel, work, added)
        if settings.analog_noise:
            if not has_modes:
                modes.decompose_gram(job, channel, work, spectral, settings.definite)
            if has_meshes:
                solver.add_analog_noise(job, settings, parts, channel, work, own)
            else:
                _add_analog_noise(job, settings, parts, channel, work, spectral, eta)
        _convert_output(job, settings, parts, work)
        unstable = filled(status, INVALID if settings.settles else UNCONVERGED)
        out.iterations[0] = where(stable, iterations, UNSTABLE)
        out.status[0] = where(stable, status, maximum(status, unstable))

    settings = linear.SETTINGS | solver.SETTINGS | SETTINGS
    return {"SETTINGS": settings, "reserve": reserve, "prepare": prepare, "detect": _detect}
