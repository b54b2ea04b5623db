"""The feedback loops that a circuit's programming can give, as seeded draws in NumPy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..circuit import CONVERTER_RANGE, AnyCircuit, Circuit, is_random, mesh, optics, step
from ..utils import checks, numpy_ops
from ..utils.numpy_ops import adjoint
from .modes import Modes, checked_channel, ratio


class Loop(NamedTuple):
    """The feedback loop of one programmed circuit.

    It follows dx/dt = `signal`·s + noise of the covariance `noise` − (`gram` + η)·x.
    """

    gram: np.ndarray
    signal: np.ndarray
    noise: np.ndarray


def _normals(circuit: AnyCircuit, draws: int, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Standard normal samples [2, *shape] for each draw, in pairs of opposite sign."""
    rng = np.random.default_rng(0)
    for k in range(checks.integer("draws", draws) if is_random(circuit) else 1):
        if k % 2 == 0:
            sample = rng.standard_normal((2, *shape))
        yield (-1) ** k * sample


def _programmed(matrix: np.ndarray, circuit: Circuit, draws: int) -> Iterator[np.ndarray]:
    parts = np.stack([matrix.real, matrix.imag])
    full_scale = np.abs(parts).max((0, -2, -1))[..., None, None]
    if circuit.weight_bits is not None:
        size = step(full_scale, circuit.weight_bits)
        parts = size * np.round(ratio(parts, size, 0.0))
    for relative, added in _normals(circuit, draws, parts.shape):
        error = (
            parts * circuit.relative_error * relative + full_scale * circuit.weight_error * added
        )
        real, imag = parts + error
        yield real + 1j * imag


def _held_grams(gram: np.ndarray, circuit: AnyCircuit, draws: int) -> Iterator[np.ndarray]:
    n = gram.shape[-1]
    if isinstance(circuit, Circuit):
        for held in _programmed(gram, circuit, draws):
            half = np.triu(held) - held * np.eye(n) / 2
            yield half + adjoint(half)
        return
    spectrum = np.linalg.eigh(gram.reshape(-1, n, n))
    for real, imag in _normals(circuit, draws, (len(spectrum[0]), 4, mesh.count(n))):
        held = optics.stored_gram(numpy_ops, spectrum, circuit, (real + 1j * imag) / 2**0.5)
        yield held.reshape(gram.shape)


def rounding(power: np.ndarray, bits: int | None) -> np.ndarray:
    """The variance [...] that a converter adds to signals of the powers [..., size]."""
    full_scale = CONVERTER_RANGE * np.sqrt(power.max(-1) / 2)
    return 0 * full_scale if bits is None else step(full_scale, bits) ** 2 / 6


def loops(h: ArrayLike, modes: Modes, circuit: AnyCircuit, draws: int) -> Iterator[Loop]:
    """The loops of a circuit on these channels, one for each draw of its errors."""
    h, no = checked_channel(h), modes.no[..., :1]
    h = np.broadcast_to(h, (*no.shape[:-1], *h.shape[-2:]))
    if isinstance(circuit, Circuit) and circuit.stores == "channel":
        added = rounding(np.sum(np.abs(h) ** 2, -1) + no, circuit.input_bits)[..., None]
        for held in _programmed(h, circuit, draws):
            gram = adjoint(held) @ held
            yield Loop(gram, adjoint(held) @ h, (no + added)[..., None] * gram)
        return
    gram, identity = adjoint(h) @ h, np.eye(h.shape[-1])
    power = np.sum(np.abs(gram) ** 2, -1) + no * np.diagonal(gram, 0, -2, -1).real
    noise = no[..., None] * gram + rounding(power, circuit.input_bits)[..., None, None] * identity
    for held in _held_grams(gram, circuit, draws):
        yield Loop(held, gram, noise)
