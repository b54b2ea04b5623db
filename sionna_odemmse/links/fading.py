"""Draws channels. A model is a function (frames, uses) → H [frames·uses, m, n].

Under block fading, a group of frames takes the place of a frame, and its channels that of the uses.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import constants, linalg, special
from sionna.phy import channel
from sionna.phy.channel import tr38901

from ..backend import ops
from ..backend.ops import Tensor
from . import models, releases, zeros
from .coherence import Blocks

Fading = Callable[[Any, int], Tensor]

_CARRIER, _SPACING, _DELAY_SPREAD = 3.5e9, 30e3, 100e-9
_BAND = 100e6  # the widest carrier that 5G has there
_SECTOR = math.radians(120)


def build(
    model: models.Model,
    blocks: Blocks,
    n: int,
    m: int,
    data: np.ndarray | None,
    correlation: Any,
    precision: str,
) -> Fading:
    """The function that draws a model's channels.

    `correlation` is a Sionna correlation model, or None.
    """
    if correlation is not None and model.channel != "rayleigh":
        raise ValueError(
            "Give `spatial_corr`, or `channel`, `tx_corr` and `rx_corr`, but not both."
        )
    if data is not None:
        models.check_fit(data, n, m)
        return _stored(data, n, model, ops.COMPLEX[precision])
    if model.channel in models.ARRAYS:
        return _array(model, n, m, precision)
    if model.channel in models.STANDARD:
        return _standard(model, blocks, n, m, precision)
    if correlation is None:
        sides = ((model.tx_corr, n), (model.rx_corr, m))
        roots = (channel.exp_corr_mat(*x, precision=precision) if x[0] else None for x in sides)
        correlation = channel.KroneckerModel(*roots)
    elif not callable(correlation):
        raise TypeError(
            "`spatial_corr` must be a Sionna correlation model, such as KroneckerModel(r_tx, "
            f"r_rx), but got {type(correlation).__name__}."
        )
    generate = channel.GenerateFlatFadingChannel(n, m, correlation, precision=precision)
    return lambda frames, uses: generate(frames * uses)


def _array(model: models.Model, n: int, m: int, precision: str) -> Fading:
    """The fading of a half-wavelength line array.

    A frame keeps its angles, and every use has new phases.
    """
    dtype = ops.real_dtype(ops.COMPLEX[precision])
    scattered = 0.0 if model.k_factor_db is None else 1 / (1 + 10 ** (model.k_factor_db / 10))

    def draw(frames: Any, uses: int) -> Tensor:
        if model.angles is None:
            angles = (ops.uniform([frames, 1, 1, n], dtype) - 0.5) * _SECTOR
        else:
            angles = ops.constant(np.radians(model.angles), dtype)
        places = ops.constant(np.pi * np.arange(m)[:, None], dtype)
        phase = places * ops.sin(angles) + 2 * math.pi * ops.uniform([frames, uses, 1, n], dtype)
        h = ops.reshape(ops.complex(ops.cos(phase), ops.sin(phase)), [-1, m, n])
        if not scattered:
            return h
        return math.sqrt(1 - scattered) * h + ops.complex_normal(ops.dims(h), scattered, precision)

    return draw


def _paths(
    chosen: models.Model, n: int, m: int, precision: str, speed: float = 0.0
) -> Callable[..., tuple[Tensor, Tensor]]:
    """A 3GPP model, as a function from (drops, times, their rate) to the paths' gains and delays.

    A cell has n users, and a CDL profile has one user with n antennas.
    """
    name = chosen.channel

    def line(size: int, pattern: str) -> Any:
        return tr38901.AntennaArray(1, size, "single", "V", pattern, _CARRIER, precision=precision)

    shared = {"bs_array": line(m, "38.901"), "direction": "uplink", "precision": precision}
    shared |= releases.arguments(chosen.spec_version)
    if name in models.CDL:
        shared |= {"min_speed": speed, "max_speed": speed}
        return tr38901.CDL(name[-1].upper(), _DELAY_SPREAD, _CARRIER, line(n, "omni"), **shared)
    shared |= {"enable_pathloss": False, "enable_shadow_fading": False}
    kind = tr38901.UMi if name == "umi" else tr38901.UMa
    model = kind(_CARRIER, "low", line(1, "omni"), **shared)
    moving = {"min_ut_velocity": speed, "max_ut_velocity": speed, "precision": precision}

    def draw(drops: Any, times: int, rate: float) -> Any:
        drop = channel.gen_single_sector_topology(drops, n, name, **moving)
        if hasattr(model, "reset_topology"):  # Sionna 2 keeps a drop's size and indoor paths
            model.reset_topology()
        model.set_topology(*drop)
        return model(drops, times, rate)

    return draw


def for_slots(
    model: models.Model, n: int, m: int, grid: Any, speed: float, precision: str
) -> Callable[[Any], Tensor]:
    """The function that draws so many slots' channels, as Sionna's `ApplyOFDMChannel` takes them.

    A 3GPP model gives each user unit power over the slot. The others are flat in frequency, and
    change in time as in Clarke's model.
    """
    times, size, seconds = grid.num_ofdm_symbols, grid.fft_size, float(grid.ofdm_symbol_duration)
    if model.channel not in models.STANDARD:
        flat = build(model, Blocks(1, 1), n, m, None, None, precision)
        turn = 2 * math.pi * seconds * speed * _CARRIER / constants.c
        values, vectors = np.linalg.eigh(linalg.toeplitz(special.j0(turn * np.arange(times))))
        root = (vectors * np.sqrt(values * (values > 1e-12))) @ vectors.T

        def correlated(slots: Any) -> Tensor:
            h = ops.swap(ops.reshape(flat(slots, times), [-1, times, m * n]))
            h = ops.reshape(ops.matmul(h, ops.constant(root, h.dtype)), [-1, 1, m, n, 1, times, 1])
            return ops.broadcast_to(h, [*ops.dims(h)[:-1], size])

        return correlated
    apart = n if model.channel in models.CDL else 1  # the users who need a drop of their own
    paths = _paths(model, n // apart, m, precision, speed)
    frequencies = channel.subcarrier_frequencies(size, grid.subcarrier_spacing, precision=precision)

    def draw(slots: Any) -> Tensor:
        steps = times if speed else 1
        gains, delays = paths(slots * apart, steps, 1 / seconds)
        gains = ops.transpose(gains[:, 0, :, :, 0], [0, 4, 1, 2, 3])
        h = _responses(gains, delays, frequencies, n // apart, steps * m)
        h = ops.transpose(
            ops.reshape(h, [-1, apart, size, steps, m, n // apart]), [0, 4, 1, 5, 3, 2]
        )
        h = ops.reshape(h, [-1, 1, m, n, 1, steps, size])
        h = ops.times(h, ops.rsqrt(ops.mean(ops.abs2(h), [2, 5, 6], keepdims=True)))
        return ops.broadcast_to(h, [*ops.dims(h)[:-2], times, size])

    return draw


def _standard(chosen: models.Model, blocks: Blocks, n: int, m: int, precision: str) -> Fading:
    """The fading of a model of 3GPP TR 38.901.

    A drop of 3GPP TR 38.901 serves several consecutive frames, spread evenly over the band.

    A frame's uses are neighbouring subcarriers. Power control gives every stream unit power over
    the whole band, and leaves the fading.
    """
    paths, per_drop = _paths(chosen, n, m, precision), chosen.frames_per_drop // blocks.frames

    def draw(frames: Any, uses: int) -> Tensor:
        gains, delays = paths((frames + per_drop - 1) // per_drop, 1, 1.0)
        power = ops.mean(ops.sum(ops.abs2(gains), 5, keepdims=True), 2, keepdims=True)
        frequencies = channel.subcarrier_frequencies(
            uses, _SPACING * blocks.length, precision=precision
        )
        centres = _BAND * ((np.arange(per_drop) + 0.5) / per_drop - 0.5)
        frequencies = ops.reshape(ops.constant(centres[:, None], power.dtype) + frequencies, [-1])
        gains = ops.times(gains, ops.rsqrt(power))
        if per_drop > 1:
            return _responses(gains, delays, frequencies, n, m)[: frames * uses]
        # The same, rounded as stored sweeps have it.
        h = channel.cir_to_ofdm_channel(frequencies, gains, delays)
        return ops.reshape(
            ops.transpose(ops.reshape(h, [-1, m, n, uses]), [0, 3, 1, 2]), [-1, m, n]
        )

    return draw


def _responses(gains: Tensor, delays: Tensor, frequencies: Tensor, n: int, m: int) -> Tensor:
    """The frequency responses H [drops·frequencies, m, n] of the drops' paths.

    They are one matrix product, where Sionna's sum holds every term.
    """
    drops, users, paths = ops.dims(delays)[0], ops.dims(delays)[2], ops.dims(delays)[3]
    gains = ops.transpose(ops.reshape(gains, [drops, m, n, paths]), [0, 2, 3, 1])
    phase = -2 * math.pi * frequencies[:, None] * ops.reshape(delays, [drops, users, 1, paths])
    h = ops.matmul(ops.complex(ops.cos(phase), ops.sin(phase)), gains)
    return ops.reshape(ops.transpose(h, [0, 2, 3, 1]), [-1, m, n])


def _stored(data: np.ndarray, n: int, model: models.Model, dtype: ops.DType) -> Fading:
    """The fading that draws from a stored set of channels.

    Every use draws a sample, and every frame an order of the streams, of which it takes n.
    """
    data, drawn = zeros.usable(data, n, model.skip_zeros)
    samples, m, streams = data.shape
    if model.normalize == "stream":
        # First by the peak, since the power of a weak user may underflow.
        data = data / np.where(data.any(1), np.abs(data).max(1), 1)[:, None]
        data /= np.where(data.any(1), np.mean(np.abs(data) ** 2, 1), 1)[:, None] ** 0.5
    elif model.normalize:
        data = data / np.abs(data).max()
        data /= (np.mean(np.abs(data) ** 2, dtype=np.float64) / drawn.mean()) ** 0.5
    columns = ops.constant(data.swapaxes(1, 2).reshape(-1, m), dtype)
    precedence = None if drawn.all() else ops.constant(drawn, ops.float64)

    def draw(frames: Any, uses: int) -> Tensor:
        sample = ops.cast(ops.uniform([frames, uses, 1], ops.float64) * samples, ops.int32)
        chosen = ops.constant(range(n), ops.int32)
        if streams > n:
            rank = ops.uniform([frames, 1, streams], ops.float64)
            if precedence is not None:
                rank = rank + ops.gather(precedence, sample[..., 0])
            chosen = ops.largest(rank, n)
        return ops.swap(ops.reshape(ops.gather(columns, sample * streams + chosen), [-1, n, m]))

    return draw
