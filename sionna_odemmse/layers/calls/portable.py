"""The portable path around a detector's method: from inputs to a `System`, and on to outputs."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from ...backend import ops
from ...backend.ops import Tensor
from ...core import precision, widening
from ...core.alphabet import Alphabet
from ...core.prior import restored, restored_variance, with_prior
from ...core.system import Detection, System, normal_equations
from ...soft import decisions
from ...soft.quality import silent_stream_gradient
from . import reports
from .demapping import Demapping
from .dispatch import Inputs

_NAN = complex(math.nan, math.nan)


def system_of(given: Inputs, alphabet: Alphabet | None, linear: bool) -> System:
    """Build the normal equations of a call. A linear detector needs the `alphabet` for a prior."""
    extras = {name: x for name, x in given.items() if name != "points"}
    y, h, noise, prior = (extras.pop(name, None) for name in ("y", "h", "noise", "prior"))
    if prior is None or alphabet is None:
        system = normal_equations(y, h, noise)
    else:
        system = with_prior(y, h, noise, prior, alphabet, linear)
    reference = None if linear else precision.reference_power(system, system.noise)
    return system.with_fields(extras=extras, reference_power=reference, alphabet=alphabet)


def precisely(
    compute: Callable[[System, Inputs], list[Tensor]],
    judged: Callable[[Inputs], tuple[System, Tensor]],
    given: Inputs,
) -> list[Tensor]:
    """The results of `compute`, in double precision if rounding would change any sample's.

    `judged` gives the system of some inputs, and its delicate channels or None.
    """
    system, delicate = judged(given)

    def again(*wide: Tensor) -> list[Tensor]:
        inputs = dict(zip(given, wide, strict=True))
        finer, _ = judged(inputs)
        return compute(finer.with_fields(imprecise=finer.imprecise | system.imprecise), inputs)

    usual = functools.partial(compute, system, given)
    if delicate is None or not ops.is_single(system.noise):
        return usual()
    wider = functools.partial(widening.in_double, again)
    return ops.rarely_instead(delicate, wider, [*given.values()], usual)


class Estimates(NamedTuple):
    """The estimates of the symbols that were sent, with NaN where a sample is not `valid`."""

    x_hat: Tensor  # [C, K, n]
    no_eff: Tensor  # [C, K, n]
    valid: Tensor  # [C, K]
    report: Tensor  # [..., 3]


def estimates(system: System, found: Detection, for_llrs: bool) -> Estimates:
    finite = ops.is_finite(ops.real(found.x_hat) + ops.imag(found.x_hat) + found.no_eff)
    valid = ops.usual(system.valid & found.stable[:, None] & ops.all(finite, -1))
    x_hat = found.x_hat
    if for_llrs and ops.differentiated([x_hat]):
        x_hat = x_hat + silent_stream_gradient(system, found.estimate, found.no_eff)
    x_hat = ops.keep(valid, restored(system, x_hat), _NAN)
    no_eff = ops.keep(valid, restored_variance(system, found.no_eff), math.nan)
    imprecise = valid & system.imprecise[:, None]
    outcome = map(system.layout.unfold, (found.iterations, found.converged, valid, imprecise))
    return Estimates(x_hat, no_eff, valid, reports.make(no_eff.dtype, *outcome))


def equalized(system: System, symbols: Estimates) -> Tensor:
    """The result for "equalized": x_hat and no_eff, stacked as the kernel gives them."""
    unfold = system.layout.unfold
    return ops.stack([unfold(symbols.x_hat), ops.to_complex(unfold(symbols.no_eff))])


def logits(system: System, found: Detection, symbols: Estimates, demapping: Demapping) -> Tensor:
    """The logits [..., n, groups, size]: the detector's own if it has any, or those of x_hat."""
    result = demapping.logits(symbols.x_hat, symbols.no_eff, system.alphabet)
    if found.logits is not None:
        if found.logits.shape[-2] < result.shape[-2]:  # they do not treat QAM's axes apart
            result = decisions.symbol_logits(result)[..., None, :]
        own = system.active[:, None, :] & symbols.valid[..., None]
        result = ops.where(ops.lead(own, result), found.logits, result)
    return system.layout.unfold(result)


def states(system: System, states: Tensor, stable: Tensor) -> Tensor:
    """The states [T, C, K, n] in the caller's shape [T, ..., n], with NaN for bad samples."""
    states = ops.transpose(restored(system, states), [1, 2, 0, 3])
    states = ops.keep(system.valid & stable[:, None], states, _NAN)
    rank = len(system.layout.shape)
    return ops.transpose(system.layout.unfold(states), [rank, *range(rank), rank + 1])
