"""The normal equations as an imperfect circuit holds them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..core.system import Draw, System, negligible
from . import CONVERTER_RANGE, AnyCircuit, Circuit, OpticalCircuit, is_random, mesh, optics, step


class Stored(NamedTuple):
    """What a circuit holds. Its b̂ is `signal`·s plus noise of the covariance `noise` [C, n, n]."""

    system: System  # with Ĝ and b̂
    signal: Tensor
    noise: Tensor


def rounded(z: Tensor, full_scale: Tensor, bits: int) -> Tensor:
    """Round each part to a level within the full scale. Gradients pass straight through."""
    size = step(full_scale, bits) + negligible(full_scale) ** 2
    parts = (ops.clip(x, -full_scale, full_scale) for x in (ops.real(z), ops.imag(z)))
    return ops.straight_through(ops.complex(*(size * ops.round(x / size) for x in parts)), z)


def converter_range(power: Tensor) -> Tensor:
    """A converter's full scale [..., 1], for signals of the powers [..., size]."""
    strongest = ops.max(power, -1, keepdims=True)
    return CONVERTER_RANGE * ops.sqrt(strongest / 2 + negligible(power) ** 2)


def _programmed(matrix: Tensor, circuit: Circuit, draw: Draw) -> Tensor:
    largest = ops.maximum(ops.abs(ops.real(matrix)), ops.abs(ops.imag(matrix)))
    full_scale = ops.max(largest, [1, 2], keepdims=True)
    if circuit.weight_bits is not None:
        matrix = rounded(matrix, full_scale, circuit.weight_bits)
    if circuit.relative_error:
        error = draw("relative_draws", ops.dims(matrix)) * (2**0.5 * circuit.relative_error)
        matrix = matrix + ops.complex(
            ops.real(matrix) * ops.real(error), ops.imag(matrix) * ops.imag(error)
        )
    if circuit.weight_error:
        deviation = 2**0.5 * circuit.weight_error * full_scale
        matrix = matrix + ops.times(draw("weight_draws", ops.dims(matrix)), deviation)
    return matrix


def _converted(rows: Tensor, power: Tensor, bits: int | None) -> tuple[Tensor, Tensor]:
    """The rows [C, K, size] after the input converter, and the variance [C, 1, 1] that it adds."""
    full_scale = converter_range(power)[:, None]
    if bits is None:
        return rows, ops.zeros_like(full_scale)
    return rounded(rows, full_scale, bits), step(full_scale, bits) ** 2 / 6


def with_gram(system: System, gram: Tensor) -> System:
    return replace(system, gram=gram, power=ops.real(ops.diagonal(gram)))


def _on_meshes(gram: Tensor, circuit: OpticalCircuit, draw: Draw) -> Tensor:
    """The meshes' product, with the gradient of G.

    It is found in double precision, or its rounding would drown a weak stream.
    """
    (channels, n, _), wide = ops.dims(gram), ops.COMPLEX["double"]
    shape = [channels, 4, mesh.count(n)]
    draws = draw("mesh_draws", shape) if is_random(circuit) else ops.zeros(shape, wide)
    held = optics.stored_gram(ops, ops.eigh(ops.cast(gram, wide)), circuit, ops.cast(draws, wide))
    return ops.straight_through(ops.cast(held, gram.dtype), gram)


def _held_gram(gram: Tensor, circuit: AnyCircuit, draw: Draw) -> Tensor:
    if isinstance(circuit, OpticalCircuit):
        return _on_meshes(gram, circuit, draw)
    # One device holds an entry and its mirror image, and the diagonal has no imaginary part.
    n = gram.shape[-1]
    upper = ops.constant(np.triu(np.ones((n, n))) - np.eye(n) / 2, gram.dtype)
    half = _programmed(gram, circuit, draw) * upper
    return half + ops.adjoint(half)


def store(system: System, circuit: AnyCircuit, draw: Draw) -> Stored:
    sigma2, n, crossbar = system.noise[:, None], system.streams, isinstance(circuit, Circuit)
    if not isinstance(circuit, Circuit) or circuit.stores == "gram":
        gram, signal = _held_gram(system.gram, circuit, draw), system.gram
        power = ops.sum(ops.abs2(signal), -1) + sigma2 * system.power
        matched, added = _converted(system.matched, power, circuit.input_bits)
        identity = ops.eye(n, dtype=signal.dtype)
        noise = ops.times(signal, sigma2[..., None]) + ops.times(identity, added)
    else:
        unit = ops.rsqrt(system.scale)[:, None, None]
        h, y = ops.times(system.channel, unit), ops.times(system.received, unit)
        held = _programmed(h, circuit, draw)
        y, added = _converted(y, ops.sum(ops.abs2(h), -1) + sigma2, circuit.input_bits)
        gram, signal = ops.gram(held), ops.matmul(held, h, adjoint_a=True)
        matched, noise = ops.matmul(y, ops.conj(held)), ops.times(gram, sigma2[..., None] + added)
    stored, definite = with_gram(system, gram), circuit.stores == "channel"
    stored = replace(stored, matched=matched, hermitian=crossbar, definite=definite)
    return Stored(stored, signal, noise)
