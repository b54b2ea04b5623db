"""A list of n·M candidates, for M points, found without sorting or backtracking.

Each stream in turn is the root, and takes every point. The other streams follow by decision
feedback, as in V-BLAST: the best known one is sliced first, with those that are still open treated
as Gaussian. A stream's logit for a point is the best metric among the candidates that have it.

The method is not the paper's. Its relatives are Siti and Fitz's layered orthogonal lattice detector
and Barbero and Thompson's fixed-complexity sphere decoder.

With the prior's mean μ and variance v, let e = x − μ, λ = σ²/v, and G + diag(λ) = LLᴴ. Then
‖y − Hx‖² = ‖Lᴴe − z‖² − Σ λ|e|² + a constant, for z = L⁻¹Hᴴ(y − Hμ). Row k of that norm holds only
the streams from k on, so the root comes last and the search runs backwards.

On nearly collinear channels, all roots can slice wrongly at once, and the list is then sure of a
wrong point. So no logit may fall below what the list may have missed. That floor is the point's
likelihood with the other streams Gaussian, times the chance that every root has a wrong slice.
"""

import math
from typing import ClassVar, NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import Alphabet, Prior, join, split
from ..core.system import System, negligible, raised

# In units of the machine's ε. λ|e|² is added and taken away again, which with this least variance
# of a prior leaves an error of 1e-3 in a logit.
_LEAST_VARIANCE = 1e3
# Streams whose variances differ by less than this share go by their number, and not by rounding.
_TIE = 1e-3
_LEAST_MISS = 1e-30  # a root's least chance of a wrong slice, which single precision still holds
_NO_CANDIDATE = -1e30
_CHUNK = 16  # candidates at a time, where slicing compares each with all points


class Result(NamedTuple):
    """Logits [C, K, n, groups, size], without the prior."""

    listed: Tensor
    floor: Tensor
    linear: Tensor  # LMMSE's
    success: Tensor  # [C, K or 1, n]: the chance that all slices after this root are right

    @property
    def blended(self) -> Tensor:
        """Wrong slices make the list too sure of itself, so LMMSE gets up to half the say."""
        share = (1 + self.success[..., None, None]) / 2
        return share * ops.maximum(self.listed, self.floor) + (1 - share) * self.linear


class _Roots(NamedTuple):
    """What the channel says of each root, [C, K or 1, n]."""

    success: Tensor
    log_miss: Tensor  # of a wrong slice before the last, whose error misleads no other stream
    log_volume: Tensor  # Σ log(λ/pivot²) of the other streams, from integrating them out


class ListSearch:
    constants: ClassVar = {
        "least_variance": _LEAST_VARIANCE,
        "tie": _TIE,
        "least_miss": _LEAST_MISS,
    }

    def __init__(self, system: System, alphabet: Alphabet) -> None:
        self._system, self._alphabet, self._n = system, alphabet, system.streams
        self._dtype, self._tiny = system.power.dtype, negligible(system.power)
        power, epsilon = system.power[:, None], ops.epsilon(system.power)
        none = ops.zeros_like(power[..., None]) + ops.zeros([alphabet.bits], self._dtype)
        self._prior = alphabet.prior(none) if system.prior is None else system.prior
        self._noise = raised(system.noise, epsilon + ops.zeros_like(system.noise))[:, None, None]
        variance = ops.maximum(ops.mean(self._prior.variance, -1), _LEAST_VARIANCE * epsilon)
        self._loading = raised(self._noise / variance, system.rounding * power)
        self._matrix = system.gram[:, None] + ops.to_complex(ops.diag(self._loading))
        self._gradient, _ = system.residual(join(self._prior.mean) + ops.zeros_like(system.matched))
        identity = ops.eye(self._n, dtype=system.gram.dtype)
        root = ops.triangular_solve(ops.cholesky(self._matrix), identity)
        self._covariance = ops.matmul(root, root, adjoint_a=True)  # of the Gaussian, over σ²
        self._size = int(alphabet.values.shape[1])

    def _logits(self, precision: Tensor, pull: Tensor, mean: Tensor) -> Tensor:
        """(2·Re(e*·pull) − precision·|e|²)/σ² at all points, [C, K, A, groups, size]."""
        values = self._alphabet.values

        def by_group(x: Tensor) -> Tensor:
            return ops.reshape(x, [*ops.dims(x)[:-1], self._alphabet.groups, 1, values.shape[-1]])

        e = values - by_group(mean)
        terms = e * (2 * by_group(split(pull)) - precision[..., None, None, None] * e)
        return ops.sum(terms, -1) / self._noise[..., None, None]

    def _linear(self) -> tuple[Tensor, Tensor]:
        """LMMSE's logits, and the offset [C, K, n] that puts them on the metrics' scale."""
        variance = ops.real(ops.diagonal(self._covariance))
        gain = ops.sum(ops.real(self._covariance * ops.conj(self._system.gram[:, None])), -1)
        estimate = ops.matmul(self._covariance, self._gradient[..., None])[..., 0]
        logits = self._logits(gain / variance, ops.times(estimate, 1 / variance), self._prior.mean)
        return logits, -ops.abs2(estimate) / variance / self._noise

    def _floor(self, linear: Tensor, offset: Tensor, roots: _Roots) -> Tensor:
        """On the scale of the metrics, which hold the prior."""
        if self._n <= 2:  # where the list misses nothing
            return ops.zeros_like(linear) + _NO_CANDIDATE
        if self._system.prior is None:  # and the metrics lack its constant
            offset = offset + self._n * self._alphabet.bits * math.log(2)
        posterior = linear + self._prior.logits
        top = ops.max(posterior, -1, keepdims=True)
        offset = offset + roots.log_volume + ops.sum(roots.log_miss, -1, keepdims=True)
        return posterior - top + (ops.sum(top, [-2, -1]) + offset)[..., None, None]

    def _order(self, root: Tensor) -> Tensor:
        """The permutation [C, K or 1, position, stream], with the first to be fixed at the end."""
        covariance, identity = (
            ops.stop_gradient(self._covariance),
            ops.eye(self._n, dtype=self._dtype),
        )
        least = ops.stop_gradient(1 / ops.real(ops.diagonal(self._matrix)))
        bias = ops.constant([1 + _TIE * k for k in range(self._n)], self._dtype)
        rows = [ops.gather(identity, root) + ops.zeros_like(least)]
        taken, variance, done = rows[0], ops.real(ops.diagonal(covariance)), list[Tensor]()
        for _ in range(self._n - 1):
            # Fixing a stream lowers the others' variances as a step of Cholesky's method does.
            chosen = ops.to_complex(rows[0])[..., None, :]
            row = ops.matmul(chosen, covariance)
            if done:
                factor = ops.concat(done, -2)
                row = row - ops.matmul(ops.matmul(chosen, factor, adjoint_b=True), factor)
            pivot = ops.sum(ops.maximum(variance, least) * rows[0], -1)
            done.append(ops.times(row, 1 / ops.sqrt(pivot)[..., None, None]))
            variance = variance - ops.abs2(done[-1])[..., 0, :]
            biased = ops.keep(ops.is_finite(variance), variance * bias)
            score = ops.keep(taken < 1, -biased, -math.inf)
            rows.insert(0, ops.gather(identity, ops.argmax(score)))
            taken = taken + rows[0]
        return ops.stack(rows, -2)

    def _slice(self, precision: Tensor, pull: Tensor, prior: Prior) -> Tensor:
        """The labels [C, K, candidates, groups] of the likeliest point."""
        if self._system.prior is not None or self._alphabet.groups == 1:
            return ops.argmax(self._logits(precision, pull, prior.mean) + prior.logits)
        levels = self._alphabet.values[0, :, 0]
        rank = (split(pull) / precision[..., None] - ops.min(levels)) / self._distance()
        rank = ops.clip(ops.round(ops.keep(ops.is_finite(rank), rank)), 0, self._size - 1)
        return ops.gather(ops.largest(-levels, self._size), ops.cast(rank, ops.int32))

    def _distance(self) -> Tensor:
        """From a point to its nearest neighbour, on average."""
        values = self._alphabet.values[0]
        squares = ops.sum((values[:, None] - values) ** 2, -1)
        nearest = ops.min(squares + 1e30 * ops.eye(self._size, dtype=self._dtype), -1)
        return ops.mean(ops.sqrt(nearest + self._tiny))

    def _miss(self, precision: Tensor) -> Tensor:
        """The chance that any of the slices [C, K or 1, k] is wrong, exact for QAM and PAM."""
        margin = self._distance() / 2 * ops.sqrt(precision / self._noise)
        wrong = (1 - 1 / self._size) * ops.erfc(margin)
        return -ops.expm1(self._alphabet.groups * ops.sum(ops.log1p(-wrong), -1, keepdims=True))

    def _search(self, root: Tensor, labels: Tensor) -> tuple[Tensor, _Roots]:
        """For a root with `labels` [count, groups]: the best metrics, and its entry of `_Roots`."""
        order, groups = self._order(root), self._alphabet.groups

        def permuted(x: Tensor, matrix: Tensor = order) -> Tensor:
            flat = ops.reshape(x, [*ops.dims(x)[:3], math.prod(x.shape[3:])])
            return ops.reshape(ops.matmul(ops.cast(matrix, x.dtype), flat), ops.dims(x))

        factor = ops.cholesky(ops.swap(permuted(ops.swap(permuted(self._matrix)))))
        z = ops.triangular_solve(factor, permuted(self._gradient)[..., None])[..., 0]
        loading, prior = permuted(self._loading), Prior(*map(permuted, self._prior))
        pivots = ops.real(ops.diagonal(factor))
        precision = ops.maximum(pivots**2 - loading, self._tiny)

        offsets = ops.constant([self._size * k for k in range(groups)], ops.int32)
        table = ops.reshape(self._alphabet.values, [groups * self._size, -1])
        rest, chosen = z[..., None], list[Tensor]()  # [C, K, open streams, candidates]
        metric = ops.zeros_like(ops.real(z[..., :1])) + ops.zeros([labels.shape[0]], self._dtype)
        for k in reversed(range(self._n)):
            at, own = slice(k, k + 1), Prior(*(x[:, :, k : k + 1] for x in prior))
            if chosen:
                pull = ops.times(rest[:, :, k], pivots[..., at])
                label = self._slice(precision[..., at], pull, own)
            else:
                label = labels + ops.zeros_like(metric, ops.int32)[..., None]
            point = ops.reshape(ops.gather(table, label + offsets), [*ops.dims(metric), 2])
            e = join(point - own.mean)
            cost = ops.abs2(ops.times(e, pivots[..., at]) - rest[:, :, k])
            metric = metric - (cost - loading[..., at] * ops.abs2(e)) / self._noise
            if self._system.prior is not None:
                mask = ops.gather(ops.eye(self._size, dtype=self._dtype), label)
                metric = metric + ops.sum(mask * own.logits, [-2, -1])
            rest = rest[:, :, :k] - ops.matmul(factor[:, :, at, :k], e[:, :, None], adjoint_a=True)
            chosen.insert(0, label)

        found = ops.transpose(ops.stack(chosen, 2), [0, 1, 2, 4, 3])
        metrics = ops.broadcast_to(metric[:, :, None, None], ops.dims(found))
        best = ops.maximum(ops.max_by_label(metrics, found, self._size), _NO_CANDIDATE)
        # One candidate cannot weigh more than the prior's likeliest point, however weak its stream.
        log_volume = ops.minimum(
            ops.log(loading / pivots**2), ops.sum(ops.max(prior.logits, -1), -1)
        )
        own_entry = (
            1 - self._miss(precision[..., :-1]),
            ops.log(ops.maximum(self._miss(precision[..., 1:-1]), _LEAST_MISS)),
            ops.sum(log_volume[..., :-1], -1, keepdims=True),
        )
        return permuted(best, ops.swap(order)), _Roots(*(x * order[..., -1, :] for x in own_entry))

    def result(self) -> Result:
        groups, size, (linear, offset) = self._alphabet.groups, self._size, self._linear()
        if groups == 2:
            labels = [[[j, k] for j in range(size) for k in range(size)]]
        else:
            labels = [
                [[k] for k in range(j, min(j + _CHUNK, size))] for j in range(0, size, _CHUNK)
            ]
        chunks, table = len(labels), ops.constant(labels, ops.int32)

        def step(k: Tensor, state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            best, roots = self._search(k // chunks, ops.gather(table, k % chunks))
            sums = (total + x / chunks for total, x in zip(state[1:], roots, strict=True))
            return ops.maximum(state[0], best), *sums

        start = ops.zeros_like(linear) + _NO_CANDIDATE, *[ops.zeros_like(self._loading)] * 3
        _, (best, *sums) = ops.loop(step, start, self._n * chunks)
        roots, common = _Roots(*sums), ops.max(best, -1, keepdims=True)
        if self._system.prior is not None:
            common = common + self._prior.logits
        floor = self._floor(linear, offset, roots)
        return Result(best - common, floor - common, linear, roots.success)
