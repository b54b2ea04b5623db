"""The normal equations, given LLRs [..., n, bits] of the symbols."""

import math
from dataclasses import replace

from ..backend import ops
from ..backend.ops import Tensor
from .alphabet import Alphabet, Prior, join
from .batch import batch_of, broadcast
from .system import System, normal_equations


def with_prior(
    y: Tensor, h: Tensor, noise: Tensor, llrs: Tensor, alphabet: Alphabet, centre: bool
) -> System:
    """Build the normal equations of a call that has a prior.

    With `centre`, the system is that of the symbols (s − μ)/√v, which `restored` undoes. They have
    zero mean and unit power, which is all that a linear detector knows of its symbols.
    """
    *_, n, bits = llrs.shape
    known = ~ops.is_nan(llrs)
    y = ops.broadcast_to(y, [*broadcast(batch_of(y, 1), batch_of(llrs, 2)), y.shape[-1]])
    y = ops.where(ops.all(known, [-2, -1])[..., None], y, ops.constant(math.nan, y.dtype))
    flat = alphabet.prior(ops.reshape(ops.keep(known, llrs), [-1, *alphabet.streams, bits]))
    if centre:
        shape = ops.dims(llrs)[:-1]
        mean, deviation = (ops.reshape(x, shape) for x in _mean_and_deviation(flat))
        y, h = y - ops.matmul(h, mean[..., None])[..., 0], ops.times(h, deviation[..., None, :])
    system = normal_equations(y, h, noise)

    def folded(x: Tensor) -> Tensor:
        core = [n, *x.shape[1 + len(alphabet.streams) :]]
        x = system.layout.fold(ops.reshape(x, [*batch_of(llrs, 2), math.prod(core)]))
        return ops.reshape(x, [*ops.dims(x)[:2], *core])

    return replace(system, prior=Prior(*map(folded, flat)), centred=centre)


def _mean_and_deviation(prior: Prior) -> tuple[Tensor, Tensor]:
    """The complex mean μ and the deviation √v of each symbol under a prior."""
    return join(prior.mean), ops.sqrt(ops.mean(prior.variance, -1))


def restored(system: System, x: Tensor) -> Tensor:
    """Estimates [..., C, K, n] of the system's symbols, as estimates of those that were sent."""
    if system.prior is None or not system.centred:
        return x
    mean, deviation = _mean_and_deviation(system.prior)
    return mean + ops.times(x, deviation)


def restored_variance(system: System, variance: Tensor) -> Tensor:
    """Error variances of the system's symbols, as those of the symbols that were sent."""
    if system.prior is None or not system.centred:
        return variance
    return variance * ops.mean(system.prior.variance, -1)
