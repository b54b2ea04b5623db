"""An iteration of belief propagation, and the test of its parity checks.

All LLRs here are ln(p₀/p₁), so a check's message has the product of the others' signs.
"""

from typing import Any, NamedTuple

import numpy as np

from ..simd.lanes import (
    Lanes,
    add_times_conj,
    anywhere,
    exp,
    filled,
    log,
    maximum,
    minimum,
    routine,
    where,
    zero,
)
from ..simd.memory import SLACK, Arena, Grid, grid_at, take


class Graph(NamedTuple):
    variable: Grid  # of each edge; this and the next two are the rows of the `edge_table`
    place: Grid
    end: Grid
    channel: Grid  # each variable's input
    total: Grid  # its input plus all that its checks sent last
    received: Grid  # the sum of what they send now; all zeros between two iterations
    sent: Grid  # each edge's message from its check
    state: Grid  # the variables' messages in Sionna's order, only if a state goes in or out
    work: Grid  # [edge of one check, 4]: its message, e^−|message|, and two partial results


@routine
def reserve(job: Any, arena: Arena, one: Lanes) -> Graph:
    ends, first, degree = grid_at(job.table + 8 * job.edges, 0, np.int32(0)), 0, 0
    while first < job.edges:
        degree, first = max(degree, ends[first] - first), ends[first] + 0
    has_state = job.state != 0 or job.new_state != 0
    return Graph(
        variable=grid_at(job.table, 0, np.int32(0)),
        place=grid_at(job.table + 4 * job.edges, 0, np.int32(0)),
        end=ends,
        channel=take(arena, 1, job.variables + SLACK, one),
        total=take(arena, 1, job.variables, one),
        received=take(arena, 1, job.variables + SLACK, one),
        sent=take(arena, 1, job.edges, one),
        state=take(arena, 1, has_state * job.edges + SLACK, one),
        work=take(arena, degree, 4, one),
    )


@routine
def clipped(x: Lanes, limit: Lanes) -> Lanes:
    return maximum(minimum(x, limit), -limit)


@routine
def _box_plus(graph: Graph, degree: int) -> None:
    """Put the exact magnitude of each of a check's messages into column 1 of `work`.

    An incoming x is wrong with the odds q = e^−|x|. The weights of an even and an odd number of
    errors among the other edges come from a pass forwards and one backwards, and the magnitude is
    ln(even/odd). All terms are positive, so nothing cancels.
    """
    work = graph.work
    even, odd = filled(work[0], 1), zero(work[0])
    for k in range(degree):
        q = exp(-abs(work[k, 0]))
        work[k, 1], work[k, 2], work[k, 3] = q, even, odd
        even, odd = add_times_conj(even, odd, q), add_times_conj(odd, even, q)
    even, odd = filled(work[0], 1), zero(work[0])
    for k in range(degree - 1, -1, -1):
        q, even_before, odd_before = work[k, 1], work[k, 2], work[k, 3]
        # Unfused, so that beside an x of 0 both sums round alike, and the message is exactly 0.
        all_even = even * even_before + odd * odd_before
        work[k, 1] = log(all_even / (even * odd_before + odd * even_before))
        even, odd = add_times_conj(even, odd, q), add_times_conj(odd, even, q)


@routine
def _min_sum(graph: Graph, degree: int, offset: Lanes) -> None:
    """Like `_box_plus`, with the least magnitude among the other edges, less the offset."""
    work = graph.work
    least = second = filled(offset, np.inf)
    for k in range(degree):
        size = abs(work[k, 0])
        least, second = minimum(least, size), minimum(second, maximum(least, size))
    for k in range(degree):
        work[k, 1] = where(abs(work[k, 0]) == least, second, least) - offset


@routine
def iterate(job: Any, graph: Graph, fresh: Lanes) -> None:
    """Update all checks, and then all variables. A `fresh` lane has just got its codeword."""
    work, first = graph.work, 0
    llr_max, check_max = filled(work[0], job.llr_max), filled(work[0], job.check_max)
    while first < job.edges:
        degree, sign = graph.end[first] - first, filled(llr_max, 1)
        for k in range(degree):
            total = graph.total[graph.variable[first + k]]
            start = -graph.state[graph.place[first + k]] if job.state else total
            work[k, 0] = x = where(fresh, start, clipped(total - graph.sent[first + k], llr_max))
            sign = where(x < 0, -sign, sign)
        if job.min_sum:
            _min_sum(graph, degree, filled(llr_max, job.offset))
        else:
            _box_plus(graph, degree)
        for k in range(degree):
            size = minimum(maximum(work[k, 1], 0), check_max)
            graph.sent[first + k] = message = where(work[k, 0] < 0, -sign, sign) * size
            graph.received[graph.variable[first + k]] += message
        first += degree
    for v in range(job.variables):
        graph.total[v] = graph.received[v] + graph.channel[v]
        graph.received[v] = 0


@routine
def checks_hold(job: Any, graph: Graph, asked: Lanes) -> Lanes:
    """Which of the lanes `asked` have decisions that form a codeword."""
    first = 0
    while first < job.edges and anywhere(asked):
        sign = filled(graph.total[0], 1)
        for edge in range(first, graph.end[first]):
            sign = where(graph.total[graph.variable[edge]] <= 0, -sign, sign)
        asked, first = asked & (sign > 0), graph.end[first] + 0
    return asked
