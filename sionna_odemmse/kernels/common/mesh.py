"""A mesh of Mach–Zehnder interferometers, as in `circuit.mesh`."""

import math
from typing import Any, NamedTuple

from ...circuit.mesh import ZERO
from ..job import fields
from ..simd.lanes import (
    Lanes,
    abs2,
    angle,
    compose,
    conj,
    imag,
    maximum,
    phasor,
    real,
    rint,
    routine,
    sqrt,
    where,
    zero,
)
from ..simd.memory import Arena, Grid, take

# `phase_step` is 0 for no rounding. `bypass` is the gain on a way around an MZI.
SETTINGS = fields(integers="corrected", reals="coupler_error phase_error phase_step bypass")


class Mesh(NamedTuple):
    rotations: Grid  # the p and q of each MZI
    outputs: Grid  # the output phases
    left_over: Grid  # the phase on each waveguide that the next MZI must take back


@routine
def reserve(job: Any, arena: Arena, one: Lanes) -> Mesh:
    z = compose(one, one)
    return Mesh(
        rotations=take(arena, 2, job.n * job.n // 2, z),
        outputs=take(arena, 1, job.n, z),
        left_over=take(arena, 1, job.n, one),
    )


@routine
def _number(n: int, layer: int, upper: int) -> int:
    """The number of the MZI in a layer that has this upper waveguide."""
    return layer // 2 * (n - 1) + layer % 2 * (n // 2) + upper // 2


@routine
def _rotation(a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    """The (a, b) of the rotation that nulls the entry a against the entry b."""
    b = where(abs2(a) > ZERO, b, 1)
    inverse = 1 / sqrt(abs2(a) + abs2(b))
    return a * inverse, b * inverse


@routine
def _decompose(job: Any, mesh: Mesh, u: Grid) -> None:
    """Fill the `rotations` and `outputs` for a unitary u, which becomes diagonal."""
    n, found = job.n, mesh.rotations
    for d in range(n - 1):
        for j in range(d + 1):
            if d % 2:
                k = n - 2 - d + j
                (a, b), number = _rotation(u[k + 1, j], u[k, j]), _number(n, n - 1 - j, k)
                for i in range(j, n):
                    upper, lower = u[k, i], u[k + 1, i]
                    u[k, i], u[k + 1, i] = conj(b) * upper + conj(a) * lower, b * lower - a * upper
                found[0, number], found[1, number] = b, a
            else:
                k = d - j
                (a, b), number = _rotation(u[n - 1 - j, k], u[n - 1 - j, k + 1]), _number(n, j, k)
                for i in range(n - j):
                    left, right = u[i, k], u[i, k + 1]
                    u[i, k], u[i, k + 1] = b * left - a * right, conj(a) * left + conj(b) * right
                found[0, number], found[1, number] = conj(b), a
    for layer in range(n):
        mesh.outputs[layer] = u[layer, layer]
        for k in range(n - 2, n - 2 - layer, -1):  # those that came from the left
            if k % 2 == layer % 2:
                found[1, _number(n, layer, k)] *= u[k, k] * conj(u[k + 1, k + 1])


@routine
def _angle(z: Lanes) -> Lanes:
    return where(abs2(z) > ZERO, angle(z), 0)


@routine
def _interferometer(half: Lanes, total: Lanes, difference: Lanes) -> tuple[Lanes, Lanes]:
    """An MZI's u and v, from the phasors of θ/2, α + β and α − β."""
    c, s = real(half), imag(half)
    u = compose(-c * imag(total), s * real(difference))
    return u, compose(s * imag(difference), c * real(total))


@routine
def _set(mesh: Mesh, number: int, k: int, total: Lanes, difference: Lanes) -> tuple[Lanes, Lanes]:
    """The θ and φ of an MZI with these known couplers. It hands its `left_over` phases on."""
    p, q, phases = mesh.rotations[0, number], mesh.rotations[1, number], mesh.left_over
    bar, cross = abs2(p) - abs2(imag(total)), abs2(q) - abs2(imag(difference))
    half = angle(compose(sqrt(maximum(cross, 0)), sqrt(maximum(bar, 0))))
    u, v = _interferometer(phasor(half), total, difference)
    of_p, of_q = _angle(p) - _angle(u), _angle(q) - _angle(v)
    phi, common = of_p + of_q - phases[k] + phases[k + 1], half + phases[k + 1]
    phases[k], phases[k + 1] = common + of_q, common + of_p
    return 2 * half, phi


@routine
def _pass(
    job: Any, settings: Any, mesh: Mesh, light: Grid, number: int, k: int, errors: Any
) -> None:
    """Set an MZI, and pass the light through it. `errors` are its couplers' and its phases'."""
    couplers, phases = errors
    total = phasor(real(couplers) + imag(couplers))
    difference, ideal = phasor(real(couplers) - imag(couplers)), zero(couplers) + 1
    known = (total, difference) if settings.corrected else (ideal, ideal)
    theta, phi = _set(mesh, number, k, known[0], known[1])
    if settings.phase_step:
        theta = rint(theta / settings.phase_step) * settings.phase_step
        phi = rint(phi / settings.phase_step) * settings.phase_step
    second = phasor((theta + real(phases)) * 0.5)
    first = second * phasor(phi + imag(phases))
    u, v = _interferometer(second, total, difference)
    t00, t01, t10, t11 = u * first, -conj(v) * second, v * first, conj(u) * second
    for j in range(job.n):
        upper, lower = light[k, j], light[k + 1, j]
        light[k, j], light[k + 1, j] = t00 * upper + t01 * lower, t10 * upper + t11 * lower


@routine
def realise(job: Any, settings: Any, mesh: Mesh, u: Grid, draws: Grid, first: int) -> None:
    """Replace a unitary u by the matrix of the mesh that is set to it.

    The `draws` for its couplers begin at `first`, and those for its phases two meshes later.
    """
    n, count, power = job.n, job.n * (job.n - 1) // 2, abs2(zero(u[0]))
    _decompose(job, mesh, u)
    for i in range(n):
        mesh.left_over[i] = 0
        for j in range(n):
            u[i, j] = 1.0 if i == j else 0.0
    for layer in range(n):
        for k in range(layer % 2, n - 1, 2):
            number = _number(n, layer, k)
            couplers = draws[first + number] * (math.sqrt(2) * settings.coupler_error)
            phases = draws[first + 2 * count + number] * (math.sqrt(2) * settings.phase_error)
            _pass(job, settings, mesh, u, number, k, (couplers, phases))
        for j in range(n):
            u[0, j] *= settings.bypass if layer % 2 else 1.0
            u[n - 1, j] *= settings.bypass if layer % 2 != n % 2 else 1.0
    for i in range(n):
        for j in range(n):
            power += abs2(u[i, j])
    for i in range(n):
        factor = mesh.outputs[i] * phasor(-mesh.left_over[i]) * sqrt(n / power)
        for j in range(n):
            u[i, j] *= factor
