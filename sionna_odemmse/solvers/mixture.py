"""The output of a message-passing detector, as a mixture of its iterations' beliefs.

The last iteration alone is too sure of itself whenever it has settled on one of several likely
points. So each iteration counts in proportion to its evidence: its estimate of p(y), which falls
when it loses sight of a likely point. Nearly collinear streams fool every iteration but the first,
which is the LMMSE estimate, and so that one keeps a share that grows with their correlation.
"""

from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import join, points_last
from ..core.system import System, negligible

# The first iteration's share falls with this power of a stream's largest squared correlation with
# another, which leaves half the share at 0.92. It is empirical: `python -m benchmarks honesty`
# holds it to users in line of sight, as close as 0.3°.
COLLINEARITY_POWER = 8
# `no_eff` is the mixture's mean τ² times VARIANCE_FACTOR + VARIANCE_SLOPE·(the first's share)².
# They are a fit, which keeps the error within 0.7 to 1.4 times `no_eff` in the same benchmark.
VARIANCE_FACTOR, VARIANCE_SLOPE = 0.85, 0.5
# A sample has converged when no posterior mean moves by more than this, squared, over the number
# of points. That is an eighth of the distance between neighbours in QAM.
SETTLED = 0.1
CONSTANTS = {
    "collinearity_power": COLLINEARITY_POWER,
    "variance_factor": VARIANCE_FACTOR,
    "variance_slope": VARIANCE_SLOPE,
    "settled": SETTLED,
}


class Belief(NamedTuple):
    """One iteration's view of the symbols, or a mixture of several.

    Each field but the logits is [C, K, n, 2].
    """

    r: Tensor  # the symbols plus noise
    deviation: Tensor  # τ, of that noise
    mean: Tensor  # of the posterior
    logits: Tensor  # [size, C, K, n, groups]: of the posterior, less those of the prior


class Result(NamedTuple):
    x_hat: Tensor  # [C, K, n]
    no_eff: Tensor
    estimate: Tensor
    logits: Tensor
    change: Tensor  # [C, K], of the last iteration, in units in which less than 1 has converged


def blend(a: Belief, b: Belief, odds: Tensor) -> Belief:
    """The mixture of two beliefs, in which b has these log odds against a.

    The odds cover the leading axes.
    """
    odds = ops.lead(odds, a.r)
    for_a, for_b = ops.log_sigmoid(-odds), ops.log_sigmoid(odds)
    rest, share = ops.exp(for_a), ops.exp(for_b)
    r, deviation, mean = (rest * x + share * y for x, y in zip(a[:3], b[:3], strict=True))
    return Belief(r, deviation, mean, ops.logaddexp(a.logits + for_a, b.logits + for_b))


def _odds(share: Tensor) -> Tensor:
    """The log odds of a share, kept finite at 0."""
    return ops.log(share + negligible(share)) - ops.log1p(-share)


def result(
    system: System,
    first_share: float,
    last_share: float,
    first: Belief,
    mixed: Belief,
    last: Belief,
    moved: Tensor,
) -> Result:
    """The detector's output, from the first, the mixed and the last belief.

    `mixed` is weighted by evidence, and `moved` is the last change of the posterior mean.

    Whatever their evidence, the first iteration keeps `first_share` where two streams are
    collinear, and the last keeps `last_share`.
    """
    if last_share:
        mixed = blend(mixed, last, _odds(last_share + ops.zeros_like(last.r[..., 0, 0])))
    inverse = ops.keep(system.active, 1 / (system.power + negligible(system.power)))
    collinearity = ops.max(system.coupling * inverse[:, None, :], -1) * inverse
    share = first_share * ops.minimum(collinearity, 1) ** COLLINEARITY_POWER
    mixed = blend(mixed, first, _odds(share)[:, None, :])

    points = mixed.logits.shape[0] ** mixed.logits.shape[-1]
    change = ops.max(ops.sum(moved**2 + (mixed.mean - last.mean) ** 2, -1), -1) * points / SETTLED
    factor = VARIANCE_FACTOR + VARIANCE_SLOPE * share[:, None] ** 2
    no_eff = factor * ops.mean(mixed.deviation**2, -1)
    no_eff = ops.where(system.active[:, None], no_eff, 1 / negligible(no_eff))
    return Result(join(mixed.r), no_eff, join(mixed.mean), points_last(mixed.logits), change)
