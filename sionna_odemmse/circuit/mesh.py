"""A rectangular mesh of Mach–Zehnder interferometers (MZIs), which is set to a unitary matrix.

Light on n waveguides passes n layers of MZIs and a row of output phases (Clements, Humphreys,
Metcalf, Kolthammer and Walmsley). Layer l joins the waveguides k and k + 1 for every k of the
parity of l. An MZI is a phase φ, a coupler, a phase θ and another coupler, with both phases on
its upper arm.

The first argument of each function is `backend.ops` or `utils.numpy_ops`. A batch of B meshes lies
on the last axis, so that a step of the decomposition reads whole rows of memory. The MZIs are
counted layer by layer, from the input and from the top.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Tensor = Any
Pair = tuple[Tensor, Tensor]

# An entry of a unitary matrix with less power is rounding, which must not decide any setting.
ZERO = 1e-26


class Flaws(NamedTuple):
    """A batch of meshes' errors. Each angle is [MZIs, B], in radians."""

    couplers: Pair  # α and β, by which the first and the second coupler's angles exceed π/4
    phases: Pair  # the errors of θ and of φ
    phase_bits: int | None = None
    loss_db: float = 0.0  # in each MZI
    corrected: bool = False  # whether the phases are set for the couplers as they are


def count(n: int) -> int:
    """The number of MZIs in a mesh for n waveguides."""
    return n * (n - 1) // 2


def _null_diagonal(ops: Any, columns: Tensor, d: int) -> tuple[Tensor, Tensor]:
    """Null the d-th diagonal from the lower left corner, by rotations of neighbouring columns.

    Returns the new `columns` [n, n, B], and the rotations [d + 1, 2, B], each as its (a, b).
    """
    n = columns.shape[0]

    def step(j: Tensor, right: Tensor) -> Pair:
        left = ops.gather(columns, d - j)
        a, b = ops.gather(left, n - 1 - j), ops.gather(right, n - 1 - j)
        power = ops.abs2(a)
        b = ops.where(power > ZERO, b, ops.ones_like(b))
        pair = ops.times(ops.stack([a, b]), 1 / ops.sqrt(power + ops.abs2(b)))
        turned = ops.conj(pair)
        done = turned[0] * left + turned[1] * right
        return pair[1] * left - pair[0] * right, ops.concat([done, pair], 0)

    first, rows = ops.scan(step, columns[d + 1], d + 1)
    done = ops.gather(rows[:, :n], np.arange(d, -1, -1))
    return ops.concat([first[None], done, columns[d + 2 :]], 0), rows[:, n:]


def decompose(ops: Any, unitary: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Clements's decomposition of unitary matrices [n, n, B], for n > 1.

    Returns p and q [MZIs, B] of each MZI's matrix [[p, −q*], [q, p*]], and the output phases [n, B]
    as complex numbers. Diagonals are nulled from the right and from the left in turn. The second
    is the first on the matrix mirrored in its antidiagonal.
    """
    n, reverse = unitary.shape[0], np.arange(unitary.shape[0])[::-1]
    columns, rotations, places = ops.transpose(unitary, [1, 0, 2]), [], []
    for d in range(n - 1):
        if d:
            columns = ops.transpose(ops.gather(ops.gather(columns, reverse), reverse, 1), [1, 0, 2])
        columns, found = _null_diagonal(ops, columns, d)
        rotations.append(found)
        for j in range(d + 1):  # its layer, its upper waveguide, and whether it came from the left
            places.append((n - 1 - j, n - 2 - d + j, 1) if d % 2 else (j, d - j, 0))
    outputs = ops.stack([columns[k, k] for k in (reverse if n % 2 else range(n))])
    order = sorted(range(len(places)), key=places.__getitem__)
    _, upper, from_left = np.array(places)[order].T
    pairs = ops.gather(ops.concat(rotations, 0), order)
    a, b, from_left = pairs[:, 0], pairs[:, 1], ops.constant(from_left[:, None], pairs.dtype)
    # The phases that remain lie between the two kinds of rotation, and move past those on the left.
    shift = ops.gather(outputs, upper) * ops.conj(ops.gather(outputs, upper + 1))
    p = ops.conj(b) + from_left * (b - ops.conj(b))
    return p, a + from_left * (a * shift - a), outputs


def _propagate(
    ops: Any, rows: Tensor, mix: Callable[[slice, Tensor, Tensor], Pair], bypass: float = 1.0
) -> Tensor:
    """Pass `rows` [n, ...] through the layers, one row on each waveguide.

    `mix(numbers, upper, lower)` is the effect of a layer's MZIs on their two rows each. A row that
    passes no MZI in a layer is multiplied by `bypass`.
    """
    n, done = rows.shape[0], 0
    sides = [rows[0::2], rows[1::2]]
    for layer in range(n):
        odd, size = layer % 2, (n - layer % 2) // 2
        if size:
            above, below = sides[odd], sides[1 - odd]
            upper, lower = mix(slice(done, done + size), above[:size], below[odd : odd + size])
            sides[odd] = ops.concat([upper, above[size:] * bypass], 0)
            parts = [below[:odd] * bypass, lower, below[odd + size :] * bypass]
            sides[1 - odd], done = ops.concat(parts, 0), done + size
    order = np.argsort(np.concatenate([np.arange(0, n, 2), np.arange(1, n, 2)]))
    return ops.gather(ops.concat(sides, 0), order)


def _angle(ops: Any, z: Tensor) -> Tensor:
    angle = ops.atan2(ops.imag(z), ops.real(z))
    return ops.where(ops.abs2(z) > ZERO, angle, ops.zeros_like(angle))


def _phasor(ops: Any, angle: Tensor) -> Tensor:
    return ops.complex(ops.cos(angle), ops.sin(angle))


def _interferometer(ops: Any, theta: Tensor, couplers: Pair) -> Pair:
    """The u and v of an MZI's matrix e^(iθ/2)·[[u, −v*], [v, u*]], for φ = 0."""
    c, s = ops.cos(theta / 2), ops.sin(theta / 2)
    total, difference = couplers[0] + couplers[1], couplers[0] - couplers[1]
    u = ops.complex(-c * ops.sin(total), s * ops.cos(difference))
    return u, ops.complex(s * ops.sin(difference), c * ops.cos(total))


def settings(ops: Any, unitary: Tensor, couplers: Pair) -> tuple[Tensor, Tensor, Tensor]:
    """The θ and φ [MZIs, B] and the output phases [n, B], for a mesh with these couplers' errors.

    Each θ gives its MZI the wanted splitting, or the nearest that its couplers allow. Then φ fits
    the MZI up to a phase on each output, which is handed to the next layer (Bandyopadhyay, Hamerly
    and Englund).
    """
    p, q, outputs = decompose(ops, unitary)
    bar = ops.abs2(p) - ops.sin(couplers[0] + couplers[1]) ** 2
    cross = ops.abs2(q) - ops.sin(couplers[0] - couplers[1]) ** 2
    theta = 2 * ops.atan2(*(ops.sqrt(ops.maximum(x, 0)) for x in (bar, cross)))
    u, v = _interferometer(ops, theta, couplers)
    of_p, of_q, phis = _angle(ops, p) - _angle(ops, u), _angle(ops, q) - _angle(ops, v), []

    def hand_on(numbers: slice, upper: Tensor, lower: Tensor) -> Pair:
        phis.append(of_p[numbers] + of_q[numbers] - upper + lower)
        common = theta[numbers] / 2 + lower
        return common + of_q[numbers], common + of_p[numbers]

    left_over = _propagate(ops, ops.zeros_like(ops.real(outputs)), hand_on)
    return theta, ops.concat(phis, 0), _angle(ops, outputs) - left_over


def realised(ops: Any, unitary: Tensor, flaws: Flaws) -> Tensor:
    """The matrices [n, n, B] by which meshes with these flaws multiply, if set to `unitary`.

    An amplifier makes up for the mean loss of each mesh.
    """
    n = unitary.shape[0]
    if n == 1:
        return unitary
    known = flaws.couplers if flaws.corrected else (ops.zeros_like(flaws.couplers[0]),) * 2
    theta, phi, outputs = settings(ops, unitary, known)
    if flaws.phase_bits is not None:
        size = 2 * math.pi / 2**flaws.phase_bits
        theta, phi = (size * ops.round(x / size) for x in (theta, phi))
    theta, phi = theta + flaws.phases[0], phi + flaws.phases[1]
    u, v = _interferometer(ops, theta, flaws.couplers)
    first, second = _phasor(ops, theta / 2 + phi), _phasor(ops, theta / 2)
    entries = u * first, -ops.conj(v) * second, v * first, ops.conj(u) * second

    def interfere(numbers: slice, upper: Tensor, lower: Tensor) -> Pair:
        t = [x[numbers, None] for x in entries]
        return t[0] * upper + t[1] * lower, t[2] * upper + t[3] * lower

    # Before an amplifier, a loss in every MZI is the same as a gain on every way around one.
    light = ops.eye(n, dtype=unitary.dtype)[:, :, None] + ops.zeros_like(unitary)
    light = _propagate(ops, light, interfere, 10 ** (flaws.loss_db / 20))
    gain = (ops.sum(ops.abs2(light), (0, 1)) / n) ** -0.5
    return light * ops.times(_phasor(ops, outputs), gain)[:, None]
