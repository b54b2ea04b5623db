"""Orthogonal approximate message passing (Ma and Ping) and OAMP-Net2 (He, Wen, Jin and Li).

Both alternate a linear MMSE step, whose output r is the symbols plus noise of variance τ², with a
denoiser that knows the constellation. One eigendecomposition serves all iterations.
"""

from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import Alphabet
from ..core.spectrum import Response, Spectrum
from ..core.system import System, negligible

_DAMPING = 0.8  # the share of each new message; less than 1 helps small systems
_MAX_DIVERGENCE = 0.9


class State(NamedTuple):
    """Each [C, K, n], except for v."""

    x: Tensor  # the input of the next linear step
    v: Tensor  # [C, K, 1], its error variance as the denoiser predicts it
    r: Tensor
    tau: Tensor  # τ²
    estimate: Tensor  # the posterior mean
    moved: Tensor  # |r − previous r|² / τ²


class _Iteration:
    """The linear step on the channel whose columns are divided by `amplitude` [C, n]."""

    def __init__(self, system: System, alphabet: Alphabet, amplitude: Tensor) -> None:
        self._system, self._alphabet = system, alphabet
        self._heard = ops.cast(system.heard, amplitude.dtype)[:, None, :]
        self._count = ops.maximum(ops.sum(self._heard, -1, keepdims=True), 1)
        self._amplitude = amplitude[:, None, :]
        weight = self._heard / self._amplitude
        self._gram = ops.times(system.gram, weight * ops.swap(weight))
        self._matched = ops.times(system.matched, weight)
        self._trace = ops.sum(system.power[:, None] * weight**2, -1, keepdims=True)
        self._noise = system.noise[:, None, None]
        self._spectrum = Spectrum(self._gram)
        self._tiny = negligible(amplitude)

    def start(self) -> State:
        zeros = ops.zeros_like(self._matched)
        ones = ops.ones_like(ops.real(zeros))
        v = (
            ones[..., :1]
            * ops.mean(ops.abs2(self._alphabet.points))
            * self._mean(self._amplitude**2)
        )
        return State(zeros, v, zeros, ones, zeros, ones)

    def _mean(self, x: Tensor) -> Tensor:
        return ops.sum(x * self._heard, -1, keepdims=True) / self._count

    def _misfit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Hᴴ(y − Hx), and the error variance v² of x that ‖y − Hx‖² suggests."""
        gradient = self._matched - ops.matmul(x, self._gram, transpose_b=True)
        explained = ops.sum(ops.real(ops.conj(x) * (self._matched + gradient)), -1, keepdims=True)
        unexplained = self._system.energy[..., None] - explained
        v = (unexplained - self._system.antennas * self._noise) / (self._trace + self._tiny)
        return gradient, v

    def _ridge(self, v: Tensor) -> Tensor:
        """σ²/v², kept above the rounding of the eigenvalues."""
        largest = self._spectrum.values[:, None, -1:]
        floor = self._system.rounding * ops.maximum(largest / 4, self._trace / self._count)
        return ops.maximum(self._noise / v, floor + self._tiny)

    def _responses(self, ridge: Tensor) -> tuple[Response, Response, Response]:
        """1/(λ + ρ), λ/(λ + ρ) and λ/(λ + ρ)²."""
        values = self._spectrum.values[:, None, :]
        inverse = 1 / (values + ridge)
        passed = values * inverse
        return (
            Response(inverse, -(inverse**2)),
            Response(passed, ridge * inverse**2),
            Response(passed * inverse, (1 - 2 * passed) * inverse**2),
        )

    def _finish(self, state: State, r: Tensor, tau: Tensor) -> tuple[State, Tensor]:
        """Denoise r, in units of the constellation; also returns the posterior variance."""
        heard = self._heard > 0
        tau = ops.where(heard, ops.clip(tau, ops.epsilon(tau) ** 2, 1 / self._tiny), 1 / self._tiny)
        r = ops.times(r, self._heard)
        estimate, variance = self._alphabet.posterior(r, tau)
        moved = ops.abs2(r - state.r) / tau
        return state._replace(r=r, tau=tau, estimate=estimate, moved=moved), variance


class OAMP(_Iteration):
    """OAMP with a divergence-free denoiser.

    The published form has one gain and one τ² for all streams, which misleads a decoder as soon as
    their powers differ. Here the columns of H are normalised first, and each stream has its own.
    """

    def __init__(self, system: System, alphabet: Alphabet) -> None:
        super().__init__(system, alphabet, ops.sqrt(ops.keep(system.heard, system.power, 1)))

    def step(self, k: Tensor, state: State) -> State:
        gradient, measured = self._misfit(state.x)
        # Either estimate of v² can be too hopeful: the measured one by chance, the predicted one
        # after a wrong decision.
        v = ops.where(k > 0, ops.maximum(measured, state.v), state.v) + self._tiny
        ridge = self._ridge(v)
        inverse, passed, _ = self._responses(ridge)
        gain = ops.maximum(self._spectrum.diagonal(passed), self._tiny)
        r = state.x + ops.times(self._spectrum.apply(inverse, gradient), 1 / gain)
        tau = v * ridge * self._spectrum.diagonal(inverse) / gain

        amplitude = self._amplitude
        new, variance = self._finish(state, ops.times(r, 1 / amplitude), tau / amplitude**2)
        divergence = ops.minimum(self._mean(variance / new.tau), _MAX_DIVERGENCE)
        x = ops.times(new.estimate - ops.times(new.r, divergence), amplitude / (1 - divergence))
        predicted = self._mean(ops.minimum(tau, 1 / self._tiny)) * divergence / (1 - divergence)
        share = ops.where(k > 0, ops.constant(_DAMPING, v.dtype), ops.constant(1, v.dtype))
        deviation = share * ops.sqrt(predicted + self._tiny)
        deviation += (1 - share) * ops.sqrt(state.v + self._tiny)
        return new._replace(x=state.x + ops.times(x - state.x, share), v=deviation**2)


class OAMPNet2(_Iteration):
    """OAMP-Net2 as published. `weights` are its γ, θ, φ and ξ, each [iterations]."""

    def __init__(self, system: System, alphabet: Alphabet, weights: list[Tensor]) -> None:
        super().__init__(system, alphabet, ops.ones_like(system.power))
        self._weights = weights

    def step(self, k: Tensor, state: State) -> State:
        gamma, theta, phi, xi = (ops.gather(weight, k) for weight in self._weights)
        gradient, measured = self._misfit(state.x)
        v = ops.maximum(measured, 1e-9)
        inverse, passed, noisy = self._responses(self._ridge(v))
        # Traces as means of diagonals, over the streams that are heard.
        squared = Response(passed.value**2, 2 * passed.value * passed.slope)
        gain, power, noise = (
            self._mean(self._spectrum.diagonal(f)) for f in (passed, squared, noisy)
        )
        gain = ops.maximum(gain, self._tiny)
        r = state.x + ops.times(self._spectrum.apply(inverse, gradient), gamma / gain)
        leak = (1 - theta) ** 2 + theta**2 * ops.maximum(power / gain**2 - 1, 0)
        tau = v * leak + theta**2 * self._noise * noise / gain**2
        new, _ = self._finish(state, r, tau * ops.ones_like(state.tau))
        return new._replace(x=ops.times(new.estimate - ops.times(new.r, xi), phi))
