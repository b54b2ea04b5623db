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

Too low a σ² spoils the order and the slices, and lets that floor outbid every candidate. So where
the nearest candidate's residual refutes σ², the search runs again with the measured variance.
"""

import math
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import Alphabet, Prior, join, split
from ..core.cost import Cost, direct_solve
from ..core.noise import plausible_noise
from ..core.padding import by_stream
from ..core.system import System, negligible, raised

# In units of the machine's ε. λ|e|² is added and taken away again, which with this least variance
# of a prior leaves an error of 1e-3 in a logit.
_LEAST_VARIANCE = 1e3
# Streams whose variances differ by less than this share go by their number, and not by rounding.
_TIE = 1e-3
_LEAST_MISS = 1e-30  # a root's least chance of a wrong slice, which single precision still holds
_NO_CANDIDATE = -1e30
_PARTS = 16  # a graph has fixed shapes, and so searches again in parts of this share of a batch
_CHUNK = 16  # candidates at a time, where slicing compares each with all points


class Result(NamedTuple):
    """The outcome of one search. Its logits are [C, K, n, groups, size], without the prior."""

    listed: Tensor
    floor: Tensor
    linear: Tensor  # LMMSE's
    success: Tensor  # [C, K or 1, n]: the chance that all slices after this root are right
    misfit: Tensor  # [C, K]: ‖y − Hx‖² of the nearest candidate

    @property
    def blended(self) -> Tensor:
        """The list's logits, kept above their floor and mixed with LMMSE's.

        Wrong slices make the list too sure of itself, so LMMSE gets up to half the say.
        """
        share = (1 + self.success[..., None, None]) / 2
        return share * ops.maximum(self.listed, self.floor) + (1 - share) * self.linear


class _Roots(NamedTuple):
    """The terms [C, K or 1, n] of each root that depend on the channel, and not on y."""

    success: Tensor
    log_miss: Tensor  # of a wrong slice before the last, whose error misleads no other stream
    log_volume: Tensor  # Σ log(λ/pivot²) of the other streams, from integrating them out


def _least_noise(system: System) -> Tensor:
    """The noise variance σ² [C], kept above the rounding of the metrics."""
    least = ops.epsilon(system.noise) * system.reference_power + negligible(system.noise)
    return raised(system.noise, least)


def _first_labels(alphabet: Alphabet) -> np.ndarray:
    """For each label [n, size] of an alphabet with padding, the first one with the same level."""
    copies = np.array(alphabet.copies)[:, None]
    return np.arange(alphabet.size) // copies * copies


def _by_first_labels(prior: Prior, alphabet: Alphabet) -> Prior:
    """The prior with each level's whole chance on its first label, so that only that is chosen."""
    if not alphabet.copies:
        return prior
    is_first = _first_labels(alphabet) == np.arange(alphabet.size)
    offset = np.where(is_first, np.log(alphabet.copies)[:, None], _NO_CANDIDATE)[:, None]
    return prior._replace(logits=prior.logits + ops.constant(offset, prior.logits.dtype))


class ListSearch:
    """One list search from all roots, with the system's σ²."""

    constants: ClassVar = {
        "least_variance": _LEAST_VARIANCE,
        "tie": _TIE,
        "least_miss": _LEAST_MISS,
    }

    def __init__(self, system: System, alphabet: Alphabet) -> None:
        self._system, self._alphabet, self._n = system, alphabet, system.streams
        self._dtype, self._tiny = system.power.dtype, negligible(system.power)
        power, epsilon = system.power[:, None], ops.epsilon(system.power)
        self._prior = _by_first_labels(system.prior_or_uniform(alphabet), alphabet)
        self._has_prior = system.prior is not None or bool(alphabet.copies)
        self._noise = _least_noise(system)[:, None, None]
        variance = ops.maximum(ops.mean(self._prior.variance, -1), _LEAST_VARIANCE * epsilon)
        least = system.rounding * ops.minimum(power, system.reference_power[:, None, None])
        self._loading = raised(self._noise / variance, least)
        self._matrix = system.gram[:, None] + ops.to_complex(ops.diag(self._loading))
        self._gradient = system.gradient(join(self._prior.mean) + ops.zeros_like(system.matched))
        identity = ops.eye(self._n, dtype=system.gram.dtype)
        self._root = root = ops.triangular_solve(ops.cholesky(self._matrix), identity)
        self._covariance = ops.matmul(root, root, adjoint_a=True)  # of the Gaussian, over σ²
        self._size = alphabet.size

    def _logits(self, precision: Tensor, pull: Tensor, mean: Tensor, values: Tensor) -> Tensor:
        """The logits (2·Re(e*·pull) − precision·|e|²)/σ² of all points, for e = point − mean.

        They are [C, K, A, groups, size], where A counts streams or candidates.
        """

        def by_group(x: Tensor) -> Tensor:
            return ops.reshape(x, [*ops.dims(x)[:-1], self._alphabet.groups, 1, values.shape[-1]])

        e = values - by_group(mean)
        terms = e * (2 * by_group(split(pull)) - precision[..., None, None, None] * e)
        return ops.sum(terms, -1) / self._noise[..., None, None]

    def _linear(self) -> tuple[Tensor, Tensor, Tensor]:
        """LMMSE's logits, and two terms that relate them to the candidates' metrics.

        The offset [C, K, n] puts the logits on the metrics' scale. The constant [C, K], less σ²
        times a candidate's metric, is its ‖y − Hx‖².
        """
        variance = ops.real(ops.diagonal(self._covariance))
        gain = ops.sum(ops.real(self._covariance * ops.conj(self._system.gram[:, None])), -1)
        # From the covariance itself, a strong stream would leave its rounding in the misfit.
        half = ops.matmul(self._root, self._gradient[..., None])
        estimate = ops.matmul(self._root, half, adjoint_a=True)[..., 0]
        pull, values = ops.times(estimate, 1 / variance), self._alphabet.values
        logits = self._logits(gain / variance, pull, self._prior.mean, values)
        misfit = self._system.misfit(join(self._prior.mean) + estimate)
        constant = misfit + ops.sum(self._loading * ops.abs2(estimate), -1)
        return logits, -ops.abs2(estimate) / variance / self._noise, constant

    def _floor(self, linear: Tensor, offset: Tensor, roots: _Roots) -> Tensor:
        """The least logit of each point, for what the list may have missed.

        It is on the scale of the metrics, which hold the prior.
        """
        if self._n <= 2:  # where the list misses nothing
            return ops.zeros_like(linear) + _NO_CANDIDATE
        if not self._has_prior:  # and the metrics lack its constant
            offset = offset + self._n * self._alphabet.bits * math.log(2)
        posterior = linear + self._prior.logits
        top = ops.max(posterior, -1, keepdims=True)
        offset = offset + roots.log_volume + ops.sum(roots.log_miss, -1, keepdims=True)
        return posterior - top + (ops.sum(top, [-2, -1]) + offset)[..., None, None]

    def _order(self, root: Tensor) -> Tensor:
        """The order of the streams for a root, as a permutation [C, K or 1, position, stream].

        The first stream to be fixed, the root, is at the end.
        """
        covariance = ops.stop_gradient(self._covariance)
        identity = ops.eye(self._n, dtype=self._dtype)
        least = ops.stop_gradient(1 / ops.real(ops.diagonal(self._matrix)))
        bias = ops.constant([1 + _TIE * k for k in range(self._n)], self._dtype)
        if self._alphabet.copies:  # A slice errs by its variance over the levels' squared distance.
            bias = bias / self._distances() ** 2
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

    def _slice(self, precision: Tensor, pull: Tensor, prior: Prior, values: Tensor) -> Tensor:
        """The labels [C, K, candidates, groups] of the likeliest point."""
        if self._has_prior or self._alphabet.groups == 1:
            return ops.argmax(self._logits(precision, pull, prior.mean, values) + prior.logits)
        levels = self._alphabet.values[0, :, 0]
        rank = (split(pull) / precision[..., None] - ops.min(levels)) / self._distance()
        rank = ops.clip(ops.round(ops.keep(ops.is_finite(rank), rank)), 0, self._size - 1)
        return ops.gather(ops.largest(-levels, self._size), ops.cast(rank, ops.int32))

    def _distance(self) -> Tensor:
        """The mean distance from a point to its nearest neighbour."""
        values = self._alphabet.values[0]
        squares = ops.sum((values[:, None] - values) ** 2, -1)
        nearest = ops.min(squares + 1e30 * ops.eye(self._size, dtype=self._dtype), -1)
        return ops.mean(ops.sqrt(nearest + self._tiny))

    def _distances(self) -> Tensor:
        """The distance [n] between neighbouring levels, if each stream has its own QAM."""
        return 2 * ops.min(ops.abs(self._alphabet.values), [1, 2, 3])

    def _log_right(self, precision: Tensor, order: Tensor) -> Tensor:
        """The log chance [C, K or 1, position] of a right slice, exact for QAM and PAM."""
        if self._alphabet.copies:
            counts = ops.constant(self._size / np.array(self._alphabet.copies), self._dtype)
            distance, size = (ops.sum(order * x, -1) for x in (self._distances(), counts))
        else:
            distance, size = self._distance(), self._size
        wrong = (1 - 1 / size) * ops.erfc(distance / 2 * ops.sqrt(precision / self._noise))
        return self._alphabet.groups * ops.log1p(-wrong)

    def _mask(self, labels: Tensor) -> Tensor:
        return ops.gather(ops.eye(self._size, dtype=self._dtype), labels)

    def _point(self, values: Tensor, labels: Tensor) -> Tensor:
        """The coordinates [..., groups, dimensions] of the labels [..., groups]."""
        if self._alphabet.copies:
            return ops.sum(self._mask(labels) * values[..., 0], -1)
        offsets = ops.constant(self._size * np.arange(self._alphabet.groups), ops.int32)
        return ops.gather(ops.reshape(values, [-1, values.shape[-1]]), labels + offsets)

    def _search(self, root: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, _Roots]:
        """Search the candidates in which a root has the `labels` [count, groups].

        Returns each label's best metric, the best of all without the prior, and the root's entry of
        `_Roots`, with 0 for the other roots.
        """
        order = self._order(root)

        def permuted(x: Tensor, matrix: Tensor = order) -> Tensor:
            flat = ops.reshape(x, [*ops.dims(x)[:3], math.prod(x.shape[3:])])
            return ops.reshape(ops.matmul(ops.cast(matrix, x.dtype), flat), ops.dims(x))

        factor = ops.cholesky(ops.swap(permuted(ops.swap(permuted(self._matrix)))))
        z = ops.triangular_solve(factor, permuted(self._gradient)[..., None])[..., 0]
        loading, prior = permuted(self._loading), Prior(*map(permuted, self._prior))
        pivots = ops.real(ops.diagonal(factor))
        precision = ops.maximum(pivots**2 - loading, self._tiny)

        values = self._alphabet.values
        if self._alphabet.copies:
            values = permuted(values + ops.zeros_like(loading)[..., None, None, None])
        rest, chosen = z[..., None], list[Tensor]()  # [C, K, open streams, candidates]
        metric = ops.zeros_like(ops.real(z[..., :1])) + ops.zeros([labels.shape[0]], self._dtype)
        bias = ops.zeros_like(metric)  # the prior's part
        for k in reversed(range(self._n)):
            at, own = slice(k, k + 1), Prior(*(x[:, :, k : k + 1] for x in prior))
            levels = values[:, :, at] if self._alphabet.copies else values
            if chosen:
                pull = ops.times(rest[:, :, k], pivots[..., at])
                label = self._slice(precision[..., at], pull, own, levels)
            else:
                label = labels + ops.zeros_like(metric, ops.int32)[..., None]
            e = join(ops.reshape(self._point(levels, label), [*ops.dims(metric), 2]) - own.mean)
            cost = ops.abs2(ops.times(e, pivots[..., at]) - rest[:, :, k])
            metric = metric - (cost - loading[..., at] * ops.abs2(e)) / self._noise
            if self._has_prior:
                bias = bias + ops.sum(self._mask(label) * own.logits, [-2, -1])
            rest = rest[:, :, :k] - ops.matmul(factor[:, :, at, :k], e[:, :, None], adjoint_a=True)
            chosen.insert(0, label)

        found = ops.transpose(ops.stack(chosen, 2), [0, 1, 2, 4, 3])
        metrics = ops.broadcast_to((metric + bias)[:, :, None, None], ops.dims(found))
        best = ops.maximum(ops.max_by_label(metrics, found, self._size), _NO_CANDIDATE)
        # One candidate cannot weigh more than the prior's likeliest point, however weak its stream.
        likeliest = ops.sum(ops.max(prior.logits, -1), -1)
        log_volume = ops.minimum(ops.log(loading / pivots**2), likeliest)
        is_root, right = order[..., -1, :], self._log_right(precision, order)
        miss = -ops.expm1(ops.sum(right[..., 1:-1], -1, keepdims=True))
        roots = _Roots(
            success=is_root * ops.exp(ops.sum(right[..., :-1], -1, keepdims=True)),
            log_miss=is_root * ops.log(ops.maximum(miss, _LEAST_MISS)),
            log_volume=is_root * ops.sum(log_volume[..., :-1], -1, keepdims=True),
        )
        return permuted(best, ops.swap(order)), ops.max(metric, -1), roots

    def result(self) -> Result:
        """Search from every root, a chunk of its points at a time, and pool the candidates."""
        groups, size = self._alphabet.groups, self._size
        linear, offset, constant = self._linear()
        if groups == 2:
            labels = [[[j, k] for j in range(size) for k in range(size)]]
        else:
            starts = range(0, size, _CHUNK)
            labels = [[[k] for k in range(j, min(j + _CHUNK, size))] for j in starts]
        chunks, table = len(labels), ops.constant(labels, ops.int32)

        def step(k: Tensor, state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            best, nearest, roots = self._search(k // chunks, ops.gather(table, k % chunks))
            sums = (total + x / chunks for total, x in zip(state[2:], roots, strict=True))
            return ops.maximum(state[0], best), ops.maximum(state[1], nearest), *sums

        none = (ops.zeros_like(x) + _NO_CANDIDATE for x in (linear, constant))
        start = *none, *[ops.zeros_like(self._loading)] * 3
        _, (best, nearest, *sums) = ops.loop(step, start, self._n * chunks)
        roots, common = _Roots(*sums), ops.max(best, -1, keepdims=True)
        if self._has_prior:
            common = common + self._prior.logits
        floor = self._floor(linear, offset, roots)
        misfit = constant - self._noise[..., 0] * nearest
        listed, floor = (self._on_all_labels(x - common) for x in (best, floor))
        return Result(listed, floor, linear, roots.success, misfit)

    def _on_all_labels(self, logits: Tensor) -> Tensor:
        """The logits with those of the first labels of `_by_first_labels` on their copies too."""
        if not self._alphabet.copies:
            return logits
        first = _first_labels(self._alphabet)
        flat = ops.reshape(logits, [*ops.dims(logits)[:-2], 2 * self._size])
        return ops.reshape(
            by_stream(flat, np.hstack([first, first + self._size])), ops.dims(logits)
        )


def logits(system: System, alphabet: Alphabet) -> Tensor:
    """The detector's logits [C, K, n, groups, size], after a second search where one is needed."""
    first, stated = ListSearch(system, alphabet).result(), _least_noise(system)[:, None]
    noise = plausible_noise(stated, first.misfit, ops.constant(system.antennas, stated.dtype))
    blended, total = first.blended, math.prod(ops.dims(noise))
    pending, noise = (ops.reshape(x, [total]) for x in (noise > stated, noise))
    count = ops.known(ops.count(pending))
    size = (total + _PARTS - 1) // _PARTS if count is None else int(count)

    def again(k: Tensor, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """Search again for `size` of the vectors that are left, each with its measured σ²."""
        found, left = state
        chosen = ops.largest(left, size)
        own = replace(system.vectors(chosen), noise=ops.gather(noise, chosen))
        found = ops.scatter(found, chosen, ListSearch(own, alphabet).result().blended[:, 0])
        return found, ops.scatter(left, chosen, 0 * ops.gather(left, chosen))

    start = ops.reshape(blended, [total, *blended.shape[2:]]), ops.cast(pending, ops.int32)
    _, (found, _) = ops.loop(again, start, _PARTS, lambda _, state: ops.any(state[1] > 0))
    return ops.reshape(found, ops.dims(blended))


def cost(n: int, m: int, points: int, custom: bool) -> Cost:
    """The cost of one search beside G and b. Only a `custom` slice compares with all points."""
    lmmse = direct_solve(n)
    inverse = lmmse.per_channel + 2 * lmmse.soft_output - n * n
    candidate = 2 * n * (n - 1) + 3 * n + (n - 1) * (2 + 2 * points * custom)
    return Cost(inverse + n * (lmmse.per_channel + n), lmmse.per_vector + n * points * candidate)
