"""The gradients between the stages of the way back, in the units of `stages.channel.Channel`."""

from typing import Any, NamedTuple

from ..algebra.dense import even
from ..simd.lanes import Lanes, add_times_conj, compose, routine
from ..simd.memory import Arena, Grid, take
from ..stages.channel import Channel


class Gradient(NamedTuple):
    """The gradients of a detector's results and of its inputs."""

    # Those of one vector.
    x_hat: Grid
    no_eff: Grid
    residual: Grid  # of b − G·x, through which a silent stream's LLRs have their slope
    matched: Grid
    energy: Grid
    # Sums over a channel's vectors.
    gram: Grid  # of which only the Hermitian part counts
    noise: Grid
    weights: Grid  # flat: all steps of the first weight, then of the second


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> Gradient:
    n, z = even(job.n), compose(one, one)
    return Gradient(
        x_hat=take(arena, 1, n, z),
        no_eff=take(arena, 1, n, one),
        residual=take(arena, 1, n, z),
        matched=take(arena, 1, n, z),
        energy=take(arena, 1, 1, one),
        gram=take(arena, n, n, z),
        noise=take(arena, 1, 1, one),
        weights=take(arena, 1, settings.weight_count, one),
    )


@routine
def pull_residual(
    job: Any, channel: Channel, up: Gradient, residual_up: Grid, x: Grid, x_up: Grid
) -> None:
    """Add to the gradients of b, G and x what that of the residual b − G·x gives them."""
    for i in range(job.n):
        up.matched[i] += residual_up[i]
        falling = -residual_up[i]
        for j in range(job.n):
            up.gram[i, j] = add_times_conj(up.gram[i, j], falling, x[j])
            x_up[j] = add_times_conj(x_up[j], falling, channel.gram[i, j])
