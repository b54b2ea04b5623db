"""The detectors that know the constellation, here a square QAM with these `levels` on each axis."""

import numpy as np

from . import arrays
from .arrays import abs2, counted, gram, part


def parts(z):
    return np.stack([z.real, z.imag], -1)


def joined(x):
    return counted(np.asarray(x) @ [1, 1j])


def log_sum(x):
    return np.logaddexp.reduce(x, -1)


def denoise(r, tau, levels):
    """Each axis's posterior mean, variance and logits, for r [n, 2] and τ² [n, 1 or 2]."""
    logits = abs2(r[..., None] - levels) * (-1 / tau)[..., None]
    weights = np.exp(logits - logits.max(-1, keepdims=True))
    mean = weights @ levels / weights.sum(-1)
    return mean, weights @ levels**2 / weights.sum(-1) - abs2(mean), logits


def denoise_points(z, tau, points):
    """The posterior mean and variance of one symbol, on any constellation."""
    weights = np.exp(abs2(z - points) * (-1 / tau))
    mean = weights @ points / weights.sum()
    return mean, weights @ abs(points) ** 2 / weights.sum() - abs2(mean)


def amp(y, h, no, levels, num_iter, damping=0.5):
    """The last z, τ and posterior mean."""
    g, m = gram(h), len(y)
    power = np.diag(g).real
    weight, p = 1 / power, power.sum() / m
    tau = (p + no) * weight
    part("per_vector")
    b = h.conj().T @ y
    mean, z = np.zeros_like(b), b * weight
    for _ in range(num_iter):
        new, variance, _ = denoise(parts(z), tau[:, None], levels)
        left = damping / m * (power @ variance.sum(-1)) + (1 - damping) * p
        onsager, mean, p = (z - mean) * (left / (p + no)), joined(new), left
        z = mean + (b - g @ mean) * weight + onsager
        tau = damping * (p + no) * weight + (1 - damping) * tau
    return z, tau, mean


def admm(y, h, no, levels, num_iter, penalty=3, dual_step=2):
    """The last x, and its no_eff."""
    beta = penalty * no
    factors = arrays.ldl(gram(h) + np.diag(beta + np.zeros(h.shape[1])))
    part("per_vector")
    b = h.conj().T @ y
    z = u = np.zeros_like(b)
    for _ in range(num_iter):
        x = arrays.solve(factors, b + beta * (z - u))
        z = joined(np.clip(parts(x + u), levels.min(), levels.max()))
        u = u + dual_step * (x - z)
    part("soft_output")
    return x, no * arrays.inverse_diagonal(factors)


def published_oamp(y, h, no, levels, num_iter):
    """The last r, τ² and posterior mean, by the eigenvectors of G."""
    (m, n), g = h.shape, gram(h)
    values, vectors = arrays.eigh(g)
    part("per_vector")
    b, x = h.conj().T @ y, None
    for _ in range(num_iter):
        residual, gradient = (y, b) if x is None else (y - h @ x, b - g @ x)
        v = np.maximum((abs2(residual).sum() - m * no) / values.sum(), 1e-9)
        inverse = 1 / (values + no / v)
        passed = values * inverse
        gain = passed.sum() / n
        change = vectors @ (inverse / gain * (vectors.conj().T @ gradient))
        r = change if x is None else x + change
        tau = (v * (passed @ passed) + no * (passed @ inverse)) / (n * gain * gain) - v
        mean, variance, _ = denoise(parts(r), tau + np.zeros((n, 1)), levels)
        slope = np.minimum(variance.sum() / (n * tau), 0.9)
        x = (joined(mean) - slope * r) * (1 / (1 - slope))
    return r, tau, joined(mean)


def _borne_out(stated, misfit, freedom):
    """The noise variance, raised if the residual lies in the upper 1e-4 of its Gamma law."""
    bound = freedom + 3.719 * np.sqrt(freedom) + (3.719**2 - 1) / 3
    least, margin = misfit / bound, bound / freedom
    if least <= stated:
        return stated
    return least * np.clip(np.sqrt(least / margin / stated), 1, float(margin))


def message_passing(y, h, no, levels, num_iter, variant):
    """The logits [n, 2, levels] of this package's OAMP or EP.

    A site has a mean [n, 2] and a variance, which is twice that of its axis.
    """
    (m, n), g, ep = h.shape, gram(h), variant == "ep"
    power = np.diag(g).real
    factors, weight = arrays.ldl(g + np.diag(no + np.zeros(n))), counted(np.array(power) ** -0.5)
    first_error = no * arrays.inverse_diagonal(factors)
    scaled = arrays.lower_half(n, lambda i: g[i, :i] * (weight[i] * weight[:i]), lambda i: 1)
    squares = arrays.lower_half(n, lambda i: abs2(scaled[i, :i]), lambda i: 0)
    first_share = (0.5 if ep else 0.8) * np.asarray(squares).max(1)[:, None, None] ** 8
    if num_iter > 1 and not ep:
        values, vectors = arrays.eigh(scaled)
        shares = abs2(vectors)
    real = np.concatenate(
        [np.concatenate([g.real, -g.imag], 1), np.concatenate([g.imag, g.real], 1)]
    )
    part("per_vector")
    b, noise = h.conj().T @ y, no
    mean, variance = counted(np.zeros((n, 2))), counted(np.ones((n, 1)))
    beliefs, evidence, memory = [], [], None
    for k in range(num_iter):
        # The linear step: its change of the mean, its error over the site's, and ln det(GV + σ²I).
        if k == 0:
            change, error = parts(arrays.solve(factors, b)), first_error[:, None]
            volume = -np.log(factors[1]).sum()
        elif ep:
            ridge = (noise / variance).T.ravel()
            own = arrays.ldl(real + np.diag(ridge))
            change = arrays.solve(own, parts(b - g @ joined(mean)).T.ravel()).reshape(2, n).T
            error = (ridge * arrays.inverse_diagonal(own)).reshape(2, n).T
            volume = (np.log(variance).sum() - np.log(own[1]).sum()) / 2
        else:
            v = variance[0, 0] * power[0]
            inverse = 1 / (values + noise / v)
            modes = vectors.conj().T @ ((b - g @ joined(mean)) * weight)
            change = parts(vectors @ (inverse * modes) * weight)
            error = (shares @ inverse * (noise / v))[:, None]
            volume = n * np.log(v) - np.log(inverse).sum()
        per_gain, freedom = 1 / (1 - error), m - n + error.sum() / error.shape[1]
        misfit, used = abs2(y - h @ joined(mean + change)).sum(), noise
        noise = np.maximum(used, _borne_out(no, misfit, freedom))
        r, tau = mean + change * per_gain, variance * error * per_gain * (noise / used)

        posterior, spread, logits = denoise(r, tau, levels)
        beliefs.append(logits - log_sum(logits)[..., None])
        width = tau + variance + np.zeros((n, 2))
        site = (np.log(tau) - np.log(width)).sum() / 2 - (abs2(r - mean) / width).sum()
        gaussian = volume + (m - n) * np.log(used / no) + freedom * np.log(noise / used)
        gaussian = gaussian + misfit / noise + (abs2(change) / variance).sum()
        evidence.append(log_sum(logits).sum() - site - gaussian)
        if k == num_iter - 1:
            break

        spread = spread + spread
        if ep:
            if k and noise > used:
                variance = np.maximum(variance, np.minimum(variance * (noise / used), 1))
            sharp, wide = 1 / np.maximum(spread, np.minimum(0.02 * tau, 2e-6)), 1 / tau
            growth = (sharp - wide) * variance
            share = (0.04 + 0.4 / np.maximum(growth, 1)) * np.clip(10 * growth, 0, 1)
            kept = (1 - share) / variance
            variance = 1 / (kept + share * (sharp - wide))
            mean = (kept * mean + share * (posterior * sharp - r * wide)) * variance
        else:
            slope = np.minimum((spread.sum(1) / tau[:, 0]).sum() / (2 * n), 0.9)
            limit = 8 * levels.max()
            new = np.clip((posterior - slope * r) * (1 / (1 - slope)), -limit, limit)
            root = np.sqrt(tau[:, 0] @ power / n * slope / (1 - slope))
            mean = mean + 0.8 * (new - mean) if k else new
            memory = memory + 0.8 * (root - memory) if k else root
            excess = (abs2(y - h @ joined(mean)).sum() - m * noise) / n
            variance = (np.maximum(excess, memory * memory) / power)[:, None]

    evidence = np.stack(evidence)
    mixed = log_sum(np.stack(beliefs, -1) + evidence) - log_sum(evidence)
    mixed = np.logaddexp(mixed, beliefs[-1]) - np.log(2) if ep else mixed
    return np.logaddexp(mixed + np.log1p(-first_share), beliefs[0] + np.log(first_share))


def list_search(y, h, no, levels):
    """The candidates [n·M, n] and their ‖y − Hx‖²/σ² less a constant, by conditioning."""
    n, points = h.shape[1], (levels[:, None] + 1j * levels).ravel()
    lower, inverse = arrays.ldl(gram(h) + np.diag(no + np.zeros(n)))
    root = arrays.inverse_factor(lower)
    weighted = arrays.lower_half(n, lambda i: root[i, :i] * (no * inverse[i]), lambda i: 0)

    def entry(i, j):
        return weighted[i, j] + root[i + 1 :, i].conj() @ weighted[i + 1 :, j]

    def variance(i):
        own, other = parts(root[i + 1 :, i]).ravel(), parts(weighted[i + 1 :, i]).ravel()
        return no * inverse[i] + own @ other

    covariance = arrays.lower_half(
        n, lambda i: counted(np.array([entry(i, j) for j in range(i)], complex)), variance
    )
    orders = []
    for first in range(n):
        rest, streams, steps = covariance, [*range(n)], []
        while streams:
            k = (np.diag(rest).real.view(np.ndarray)).argmin() if steps else first
            unbias = 1 / (1 - rest[k, k].real)
            precision, gains, rest = arrays.eliminated(rest, k)
            steps.append((k, streams.pop(k), unbias, precision, gains))
        orders.append(steps)
    part("per_vector")
    mean = arrays.solve((lower, inverse), h.conj().T @ y)
    candidates, metrics = np.zeros((n, len(points), n), complex), []
    for steps, x in zip(orders, candidates, strict=True):
        now, metric = mean + np.zeros((len(points), 1)), 0
        for place, (k, stream, unbias, precision, gains) in enumerate(steps):
            if place:
                x[:, stream] = points[abs(np.array(now[:, k] * unbias)[:, None] - points).argmin(1)]
            else:
                x[:, stream] = points
            miss = x[:, stream] - now[:, k]
            metric = metric + abs2(miss) * precision - abs(x[:, stream]) ** 2  # from a table
            now = np.delete(now, k, 1) + miss[:, None] * gains
        metrics.append(metric)
    return candidates.reshape(-1, n), np.concatenate(metrics)
