"""The matrix that an `OpticalCircuit` holds in place of G = V·Λ·Vᴴ, for layers and theory."""

from typing import Any

import numpy as np

from . import OpticalCircuit, mesh
from .mesh import Tensor


def stored_gram(
    ops: Any, spectrum: tuple[Tensor, Tensor], circuit: OpticalCircuit, draws: Tensor
) -> Tensor:
    """The product [C, n, n] of a mesh that is set to V, the gains Λ, and a mesh that is set to Vᴴ.

    `spectrum` has the ascending eigenvalues [C, n] and the eigenvectors. `draws` [C, 4, MZIs] are
    CN(0, 1): the couplers' errors of the first and of the second mesh, and then their phases'.
    `ops` is as in `mesh`.
    """
    channels, n = ops.dims(spectrum[0])
    values, v = (ops.gather(x, [*range(n)][::-1], -1) for x in spectrum)
    # Rounded phases depend on each eigenvector's free phase. So Σ vᵢ/(i + π) is made real, which
    # unlike an entry is not 0 for a channel with zeros or symmetries.
    mark = ops.sum(v * ops.constant(1 / (np.arange(n)[:, None] + np.pi), v.dtype), 1)[:, None]
    v = v * ops.times(ops.conj(mark), 1 / ops.abs(mark))

    def of_both(first: Tensor, second: Tensor) -> Tensor:
        both = ops.concat([first, second], 0)
        return ops.transpose(both, [*range(1, len(both.shape)), 0])

    def errors(row: int, deviation: float) -> mesh.Pair:
        z = of_both(draws[:, row], draws[:, row + 1]) * (2**0.5 * deviation)
        return ops.real(z), ops.imag(z)

    flaws = mesh.Flaws(
        couplers=errors(0, circuit.coupler_error),
        phases=errors(2, circuit.phase_error),
        phase_bits=circuit.phase_bits,
        loss_db=circuit.loss_db,
        corrected=circuit.corrected,
    )
    meshes = ops.transpose(mesh.realised(ops, of_both(ops.adjoint(v), v), flaws), [2, 0, 1])
    gains = ops.maximum(values, 0)[:, :, None]
    return ops.matmul(meshes[channels:], ops.times(meshes[:channels], gains))
