"""The portable path around a detector's method: from inputs to a `System`, and on to outputs."""

import math
from dataclasses import replace
from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import Alphabet
from ..core.prior import restored, restored_variance, with_prior
from ..core.system import System, normal_equations
from ..soft.quality import silent_stream_gradient
from . import reports
from .demapping import Demapping
from .dispatch import Inputs

_NAN = complex(math.nan, math.nan)


class Detection(NamedTuple):
    """What a detector finds. An axis of size 1 stands for all K vectors of a channel."""

    x_hat: Tensor  # [C, K, n]
    no_eff: Tensor  # [C, K or 1, n]
    estimate: Tensor  # [C, K, n], biased
    iterations: Tensor  # [C, K or 1]
    converged: Tensor  # [C, K or 1]
    stable: Tensor  # [C]
    logits: Tensor | None = None  # [C, K, n, groups, size], where x_hat and no_eff do not say all


def system_of(given: Inputs, alphabet: Alphabet | None, linear: bool) -> System:
    """Only a prior needs the `alphabet`."""
    extras = dict(given)
    y, h, noise, prior = (extras.pop(name, None) for name in ("y", "h", "noise", "prior"))
    if alphabet is None:
        return replace(normal_equations(y, h, noise), extras=extras)
    return replace(with_prior(y, h, noise, prior, alphabet, linear), extras=extras)


class Estimates(NamedTuple):
    """Of the symbols that were sent, with NaN for the samples that are not `valid`."""

    x_hat: Tensor  # [C, K, n]
    no_eff: Tensor  # [C, K, n]
    valid: Tensor  # [C, K]
    report: Tensor  # [..., 2]


def estimates(system: System, found: Detection, for_llrs: bool) -> Estimates:
    finite = ops.is_finite(ops.real(found.x_hat) + ops.imag(found.x_hat) + found.no_eff)
    valid = system.valid & found.stable[:, None] & ops.all(finite, -1)
    zeros = silent_stream_gradient(system, found.estimate, found.no_eff) if for_llrs else 0
    x_hat = ops.keep(valid, restored(system, found.x_hat + zeros), _NAN)
    no_eff = ops.keep(valid, restored_variance(system, found.no_eff), math.nan)
    outcome = map(system.layout.unfold, (found.iterations, found.converged, valid))
    return Estimates(x_hat, no_eff, valid, reports.make(no_eff.dtype, *outcome))


def equalized(system: System, symbols: Estimates) -> Tensor:
    """x_hat and no_eff, stacked as the kernel gives them."""
    unfold = system.layout.unfold
    return ops.stack([unfold(symbols.x_hat), ops.to_complex(unfold(symbols.no_eff))])


def logits(system: System, found: Detection, symbols: Estimates, demapping: Demapping) -> Tensor:
    """[..., n, groups, size]: the detector's own where it has any, and else those of x_hat."""
    result = demapping.logits(symbols.x_hat, symbols.no_eff)
    if found.logits is not None:
        own = system.active[:, None, :] & symbols.valid[..., None]
        result = ops.where(ops.lead(own, result), found.logits, result)
    return system.layout.unfold(result)


def states(system: System, states: Tensor, stable: Tensor) -> Tensor:
    """[T, C, K, n] → [T, ..., n], with NaN for the samples that cannot be trusted."""
    states = ops.transpose(restored(system, states), [1, 2, 0, 3])
    states = ops.keep(system.valid & stable[:, None], states, _NAN)
    rank = len(system.layout.shape)
    return ops.transpose(system.layout.unfold(states), [rank, *range(rank), rank + 1])
