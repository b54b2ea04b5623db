"""The gain and error variance of a linear estimate, and the exact method to find them."""

from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core.system import System, negligible


class Quality(NamedTuple):
    """The gain and error variance, each [C, 1, n], of a linear estimate.

    The estimate is xᵢ = gainᵢ·sᵢ plus an uncorrelated error of that variance.
    """

    gain: Tensor
    variance: Tensor

    @classmethod
    def of_mmse(cls, sinr: Tensor) -> "Quality":
        """The MMSE estimate's gain μ = SINR/(1 + SINR) and variance μ(1 − μ), for SINRs [C, n]."""
        gain = sinr / (1 + sinr)
        return cls(ops.to_complex(gain)[:, None], (gain / (1 + sinr))[:, None])


def exact(system: System, columns: Tensor) -> Quality:
    """The quality of x = P·b, from the columns of P as rows [C, n, n]. Costs one matrix product.

    The variance is summed from interference and noise. The shorter E|x|² − |μ|² cancels to
    nothing, or less, at high SNR.
    """
    response = ops.matmul(ops.conj(system.gram), columns)  # (P·G)ᵀ
    others = ops.off_diagonal(system.streams, system.power.dtype)
    interference = ops.sum(ops.abs2(response) * others, 1)
    amplification = ops.maximum(ops.sum(ops.real(response * ops.conj(columns)), 1), 0)
    variance = interference + system.noise[:, None] * amplification
    return Quality(ops.diagonal(response)[:, None], variance[:, None])


def diagonal(system: System) -> Quality:
    """The quality that the MMSE estimate would have if G were diagonal, whatever the solver did."""
    noise = system.noise[:, None] + negligible(system.noise)
    return Quality.of_mmse(ops.keep(system.active, system.power / noise))


def unbiased(x: Tensor, quality: Quality) -> tuple[Tensor, Tensor]:
    """The unbiased estimate x_hat [C, K, n] and its error variance no_eff [C, 1, n].

    A stream that does not arrive gets x_hat = 0 and a huge finite variance, so LLRs of 0.
    """
    tiny = negligible(quality.variance)
    size = ops.stop_gradient(ops.abs(quality.gain))
    active = ops.usual(size > ops.maximum(ops.sqrt(quality.variance * tiny), tiny))
    inverse = ops.keep(active, ops.reciprocal(ops.keep(active, quality.gain, 1)))
    no_eff = quality.variance * ops.abs2(inverse) + (4 * ops.epsilon(x)) ** 2
    return x * inverse, ops.keep(active, no_eff, 1 / tiny)


def silent_stream_gradient(system: System, x: Tensor, no_eff: Tensor) -> Tensor:
    """Zeros [C, K, n] to add to x_hat, which give the LLRs of a silent stream their gradient.

    As its column h fades, x_hat and no_eff diverge. But an LLR needs only their ratio, which tends
    to hᴴ(y − Hx)/σ². Without that slope, training could never switch a stream on again.
    """
    silent = no_eff >= 0.5 / negligible(no_eff)
    residual = system.gradient(x)
    noise = ops.maximum(system.noise, ops.epsilon(x))[:, None, None]
    factor = ops.stop_gradient(ops.keep(silent, no_eff / noise))
    return ops.times(residual - ops.stop_gradient(residual), factor)
