"""The solvers of A·x = b. Each prepares a channel, and returns the function that solves for b."""

import numpy as np

from . import arrays
from .arrays import abs2, counted, eye, gram, part


def detect(y, h, no, solver, soft_output="diagonal", settled=False, **options):
    """The raw estimate and `no_eff`."""
    g, n = gram(h), h.shape[1]
    solve = solver(g + np.diag(no + np.zeros(n)), **options)
    part("per_vector")
    x = solve(h.conj().T @ y)
    part("soft_output")
    power = np.diag(g).real
    if soft_output == "diagonal":
        return x, no / power, power / (power + no)
    if soft_output == "formula":
        return x, 1 / _predicted(g, len(h), no), None
    if soft_output == "probes":
        return x, *_probed(solve, g, h, no)
    if settled:
        columns = (solve(eye(n)[i] + 0j)[i].real for i in range(n))
        error = no * (solve.diagonal() if solver is direct else np.stack([*columns]))
        return x, error / (1 - error), 1 - error
    p = np.stack([solve(eye(n)[i] + 0j) for i in range(n)], 1)
    response = p @ g
    squares, gain = abs2(response), np.diag(response)
    passed = (response.real * p.real + response.imag * p.imag).sum(1)
    return x, (squares.sum(1) + no * passed) / np.diag(squares) - 1, gain


def _predicted(g, m, no):
    """Each stream's SINR by the equation of Tse and Hanly, after three steps of Newton's method."""
    n, power = len(g), np.diag(g).real
    share, inverse = (n - 1) / (n * m), 1 / power
    z = counted(max(1 - n * share, 1e-6))
    for _ in range(3):
        load = power / (no + z * power)
        z = z - (z + share * z * load.sum() - 1) / (1 + share * (load.sum() - z * (load @ load)))
    coupling = arrays.lower_half(n, lambda i: abs2(g[i, :i]), lambda i: 0)
    coupling @ inverse * inverse  # which tests whether the entries look independent
    return power / (no * (1 + coupling @ (1 / (no + z * power)) * inverse))


def _probed(solve, g, h, no):
    """The gain and variance that probes measure, and the model towards which a layer moves them."""
    (m, n), rng = h.shape, np.random.default_rng(0)
    model = _predicted(g, m, no)
    count = max(16, 128 // n)
    sent, noise = (counted(np.exp(2j * np.pi * rng.random((count, k)))) for k in (n, m))
    x = np.stack([solve(g @ s + np.sqrt(no) * (w @ h.conj())) for s, w in zip(sent, noise)])  # noqa: B905
    gain = (x * sent.conj()).sum(0) / count
    return abs2(x - gain * sent).sum(0) / count / abs2(gain), model


def direct(a):
    def solve(b):
        return arrays.solve(factors, b)

    factors = arrays.ldl(a)
    solve.diagonal = lambda: arrays.inverse_diagonal(factors)
    return solve


def cg(a, num_iter, precondition=False):
    weight = 1 / np.diag(a).real if precondition else None

    def dot(u, v):
        return u.real @ v.real + u.imag @ v.imag

    def solve(r):
        x, p, size = np.zeros_like(r), None, None
        for k in range(num_iter):
            z = r * weight if precondition else r
            size, before = dot(r, z), size
            p = z + size / before * p if k else z
            q = a @ p
            step = size / dot(p, q)
            x, r = x + step * p, r - step * q if k < num_iter - 1 else None
        return x

    return solve


def _others(a, x, i):
    return np.delete(a[i], i) @ np.delete(x, i)


def neumann(a, num_iter):
    weight = 1 / np.diag(a).real

    def solve(b):
        x = term = b * weight
        for _ in range(num_iter - 1):
            term = -np.stack([_others(a, term, i) for i in range(len(b))]) * weight
            x = x + term
        return x

    return solve


def gauss_seidel(a, num_iter):
    weight = 1 / np.diag(a).real

    def solve(b):
        x = b * weight
        for i in [*range(len(b))] * num_iter:
            x[i] = (b[i] - _others(a, x, i)) * weight[i]
        return x

    return solve


def jacobi_sor(a, num_iter, omega, symmetric=False):
    weight, order = 1 / np.diag(a).real, [*range(len(a))]

    def solve(b):
        x = b * weight
        x = (b - np.stack([_others(a, x, i) for i in order])) * weight
        for i in (order + order[::-1] * symmetric) * num_iter:
            x[i] += omega * ((b[i] - _others(a, x, i)) * weight[i] - x[i])
        return x

    return solve


def _moments(a):
    """The mean of the eigenvalues, and their variance."""
    n, centre = len(a), np.diag(a).real.sum() / len(a)
    squares = 2 * sum(abs2(a[i, :i]).sum() for i in range(n))
    return centre, (squares + abs2(np.diag(a).real - centre).sum()) / n


def _highest(a):
    """The upper bound on the eigenvalues from the sum of their eighth powers."""
    centre, variance = _moments(a)
    fourth = gram(gram(a - np.diag(centre + np.zeros(len(a)))))
    mean, spread = _moments(fourth)
    radius = np.exp(np.log((mean * mean + spread) * len(a)) / 8)
    return centre + np.minimum(radius, np.sqrt(variance * (len(a) - 1)))


def flow(a, num_iter, scheme, step_size=None, init="matched_filter", decay=None):
    """`decay(t, u)` is what a schedule leaves of the state from the time t to u, from a table."""
    h = step_size or {"euler": 1.7, "rk4": 2.4}[scheme] / float(_highest(a))

    def solve(b):
        x = b if init == "matched_filter" else None
        for t in h * np.arange(num_iter):
            x, k1 = (np.zeros_like(b), b) if x is None else (x, b - a @ x)
            if scheme == "euler":
                x = decay(t, t + h) * (x + h * k1) if decay else x + h * k1
                continue
            if decay:  # Lawson's form
                early, late = decay(t, t + h / 2), decay(t + h / 2, t + h)
                x, k1 = early * x, early * k1
                k2 = b - a @ (x + h / 2 * k1)
                k3 = b - a @ (x + h / 2 * k2)
                k4 = b - a @ (late * (x + h * k3))
                x = late * (x + h / 6 * k1 + h / 3 * (k2 + k3)) + h / 6 * k4
                continue
            k2 = b - a @ (x + h / 2 * k1)
            k3 = b - a @ (x + h / 2 * k2)
            k4 = b - a @ (x + h * k3)
            x = x + h / 6 * (k1 + k4) + h / 3 * (k2 + k3)
        return x

    return solve


def rkcd(a, num_iter, bounds, damping=50.0, precondition=True, init="zeros"):
    """The `bounds` are those of the matrix that is iterated on. An estimate is only rough here."""
    n, weight = len(a), None
    if precondition:
        weight = counted(np.asarray(np.diag(a).real) ** -0.5)
        a = arrays.lower_half(n, lambda i, a=a: a[i, :i] * (weight[i] * weight[:i]), lambda i: 1)
    if bounds == "exact":
        values = arrays.eigh(a, vectors=False)[0]
        bounds = values.min(), values.max()
    elif bounds == "moments":
        centre, variance = _moments(a)
        bounds = centre / 4, abs2(centre + np.sqrt(variance)) / centre
    elif bounds == "estimate":
        bounds = (high := _highest(a)) / 8, high
    low, high = map(float, bounds)
    stages = max(int(np.ceil(np.sqrt((high / low - 1) * damping / 2))), 1)
    w0, ratio, weights = counted(1 + damping / stages**2), 0.0, []
    step = min((float(w0) - 1) / low, (float(w0) + 1) / high)
    for k in range(num_iter):
        before, later = ratio, k % stages > 0
        ratio = 1 / (w0 + w0 - ratio if later else w0)
        weights.append(((1 + later) * step * ratio, later * before * ratio))

    def solve(b):
        b = b * weight if precondition else b
        x, change = b if init == "matched_filter" else None, np.zeros_like(b)
        for size, momentum in weights:
            change = momentum * change + size * (b if x is None else b - a @ x)
            x = change if x is None else x + change
        return x * weight if precondition else x

    return solve


def matched_filter(y, h, no):
    power, n = abs2(h).sum(0), h.shape[1]
    weight = 1 / power
    part("per_vector")
    x = h.conj().T @ y * weight
    part("soft_output")
    squares = arrays.lower_half(n, lambda i: abs2(h[:, i].conj() @ h[:, :i]), lambda i: 0)
    return x, (squares.sum(1) * weight + no) * weight
