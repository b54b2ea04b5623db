"""A detector's way back, as the routines that the loop of a backward launch calls."""

from typing import Any, NamedTuple

from ..algebra.dense import clear, even
from ..job import fields
from ..simd.lanes import Lanes, routine, where
from ..simd.memory import Arena, Grid, address_of, grid_at, scalar_of, take, width
from ..stages.channel import Channel
from ..stages.noise import Noise
from ..stages.output import Output, is_valid
from ..stages.prior import Prior
from . import gradient, inputs, output
from .gradient import Gradient
from .inputs import Inputs

# A gradient that is not wanted has the address 0. `launching.sums` describes the tables.
SETTINGS = fields(
    integers="weight_count for_llrs",
    arrays="y_gradient h_gradient noise_gradient weights_gradient "
    "y_rows h_rows noise_rows weights_rows counts",
)


class State(NamedTuple):
    forward: Any  # the state of the detector itself
    own: Any  # that of its way back
    up: Gradient
    inputs: Inputs
    counts: Grid  # 1 in the lanes whose vector no other lane has had
    used: Grid  # 1 in those of which any vector has counted, and had a result


@routine
def _silence(job: Any, channel: Channel, finite: Lanes) -> None:
    """Replace a bad vector by zeros, which cannot spoil the sums over its channel's vectors."""
    for k in range(even(job.m)):
        channel.received[k] = where(finite, channel.received[k], 0)
    for i in range(even(job.n)):
        channel.matched[i] = where(finite, channel.matched[i], 0)
    channel.energy[0] = where(finite, channel.energy[0], 0)


@routine
def _counts(settings: Any, channel: Channel, flags: Grid) -> Lanes:
    """The lanes whose vector is no spare copy of another lane's."""
    lanes = grid_at(address_of(flags, 0), 0, scalar_of(flags[0]))
    table = grid_at(settings.counts + channel.offsets[1], 0, 0)
    for lane in range(width(flags)):
        lanes[lane] = table[lane]
    return flags[0] > 0


def detector(forward: Any, back: Any) -> dict[str, Any]:
    """The `SETTINGS` and the routines of a backward launch, from a detector's two modules."""

    @routine
    def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> State:
        return State(
            forward=forward.reserve(job, settings, arena, one),
            own=back.reserve(job, settings, arena, one),
            up=gradient.reserve(job, settings, arena, one),
            inputs=inputs.reserve(job, settings, arena, one),
            counts=take(arena, 1, 1, one),
            used=take(arena, 1, 1, one),
        )

    @routine
    def prepare(
        job: Any, settings: Any, state: State, channel: Channel, prior: Prior, out: Output
    ) -> None:
        forward.prepare(job, settings, state.forward, channel, prior, out)
        inputs.begin(job, settings, channel, state.inputs)
        clear(state.up.gram, even(job.n), even(job.n))
        clear(state.up.weights, 1, settings.weight_count)
        state.up.noise[0] = state.used[0] = 0

    @routine
    def pull_vector(
        job: Any,
        settings: Any,
        state: State,
        noise: Noise,
        channel: Channel,
        prior: Prior,
        out: Output,
        finite: Lanes,
    ) -> None:
        _silence(job, channel, finite)
        forward.detect(job, settings, state.forward, channel, prior, out)
        used, up = is_valid(job, out, finite) & _counts(settings, channel, state.counts), state.up
        state.used[0] = where(used, 1, state.used[0])
        which = grid_at(job.out_of + channel.offsets[1], 0, 0)
        output.read(job, out, which, used, up, prior.scratch)
        output.divert_silent_streams(job, out, channel.noise[0], settings.for_llrs, up)
        clear(up.matched, 1, job.n)
        up.energy[0] = 0
        back.pull_vector(job, settings, state.forward, state.own, channel, prior, out, up)
        inputs.pull_vector(job, settings, noise, channel, state.inputs, up, used)

    @routine
    def pull_channel(
        job: Any, settings: Any, state: State, noise: Noise, channel: Channel, variance: Lanes
    ) -> None:
        back.pull_channel(job, settings, state.forward, state.own, channel, state.up)
        used = state.used[0] > 0
        inputs.pull_channel(job, settings, noise, channel, state.inputs, state.up, variance, used)

    routines = {"reserve": reserve, "prepare": prepare, "cancels": inputs.cancels}
    routines |= {"pull_vector": pull_vector, "pull_channel": pull_channel}
    return {"SETTINGS": forward.SETTINGS | SETTINGS, **routines}
