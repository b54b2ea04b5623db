"""The algorithms for one channel in plain NumPy, as they are written on paper."""

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import integrate, linalg


def normal_equations(y, h, eta):
    return h.conj().T @ h + eta * np.eye(h.shape[1]), h.conj().T @ y


def flow(a, b, t, start):
    settled = np.linalg.solve(a, b)
    return settled + linalg.expm(-a * t) @ (start - settled)


def scheduled_flow(a, b, times, start, excess):
    """`a` holds the constant part of η, and `excess(t)` the rest."""
    real = np.block([[a.real, -a.imag], [a.imag, a.real]])

    def jacobian(t, _):
        return -real - excess(t) * np.eye(len(real))

    found = integrate.solve_ivp(
        lambda t, x: jacobian(t, x) @ x + np.append(b.real, b.imag),
        (0, times[-1]),
        np.append(start.real, start.imag),
        "Radau",
        times,
        jac=jacobian,
        rtol=1e-10,
        atol=1e-12,
    ).y.T
    return found[:, : len(b)] + 1j * found[:, len(b) :]


def commuting_flow(a, b, t, start, integral):
    """The scheduled flow by variation of constants. `integral` is that of the excess."""

    def decay(u):
        return linalg.expm(-a * (t - u)) * np.exp(integral(u) - integral(t))

    nodes, weights = np.polynomial.legendre.leggauss(30)
    driven = sum(w * t / 2 * decay((u + 1) * t / 2) for u, w in zip(nodes, weights, strict=True))
    return decay(0) @ start + driven @ b


def lawson_rk4(a, b, step, t, start, integral):
    """Classical RK4 on z = exp(integral)·x, with a shorter last step."""
    z = start
    for now in np.arange(0, t, step):
        h = min(step, t - now)
        first, middle, last = (b * np.exp(integral(now + x)) for x in (0, h / 2, h))
        k1 = first - a @ z
        k2 = middle - a @ (z + h / 2 * k1)
        k3 = middle - a @ (z + h / 2 * k2)
        z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + last - a @ (z + h * k3))
    return z * np.exp(-integral(t))


def euler(a, b, step, count, start):
    states = [start]
    for _ in range(count):
        states.append(states[-1] + step * (b - a @ states[-1]))
    return np.array(states)


def rkcd(a, b, damping, count, start, bounds=None, stages=None, step=None):
    """Algorithm 1, with explicit Chebyshev polynomials: the iterates, and their times T_k."""
    low, high = np.linalg.eigvalsh(a)[[0, -1]] if bounds is None else bounds
    s = stages or max(int(np.ceil(np.sqrt((high / low - 1) * damping / 2))), 1)
    w0, chebyshev = 1 + damping / s**2, Chebyshev.basis
    w1 = chebyshev(s)(w0) / chebyshev(s).deriv()(w0)
    step = step or (w0 - 1) / (w1 * low)
    states, times = [start], [0.0]
    for k in range(1, count + 1):
        j, x = (k - 1) % s + 1, states[-1]
        if j == 1:
            states.append(x + step * w1 / w0 * (b - a @ x))
        else:
            ratio = 2 * chebyshev(j - 1)(w0) / chebyshev(j)(w0)
            mu, nu = w1 * ratio, w0 * ratio
            states.append(mu * step * (b - a @ x) + nu * x + (1 - nu) * states[-2])
        times.append(step * ((k - 1) // s + w1 * chebyshev(j).deriv()(w0) / chebyshev(j)(w0)))
    return np.array(states), np.array(times)


def jacobi_sor(a, b, omega, count, symmetric):
    """Entry by entry, with no matrix splitting."""
    d = np.diag(a).real
    x = b / d
    x = x + (b - a @ x) / d
    states, forward = [x.copy()], list(range(len(b)))
    for _ in range(count):
        for i in forward + forward[::-1] * symmetric:
            x[i] += omega * (b[i] - a[i] @ x) / d[i]
        states.append(x.copy())
    return np.array(states)


def oamp_net2(y, h, no, points, weights):
    """The last r and τ²."""
    (m, n), gram = h.shape, h.conj().T @ h
    x = np.zeros(n, complex)
    for gamma, theta, phi, xi in zip(*weights, strict=True):
        v = max((np.linalg.norm(y - h @ x) ** 2 - m * no) / np.trace(gram).real, 1e-9)
        w = np.linalg.solve(gram + no / v * np.eye(n), h.conj().T)
        w *= n / np.trace(w @ h).real
        r = x + gamma * w @ (y - h @ x)
        leak = np.linalg.norm(np.eye(n) - theta * w @ h) ** 2
        tau = (v * leak + theta**2 * no * np.linalg.norm(w) ** 2) / n
        distance = np.abs(r[:, None] - points) ** 2 / tau
        likelihood = np.exp(distance.min(1, keepdims=True) - distance)
        x = phi * (likelihood @ points / likelihood.sum(1) - xi * r)
    return r, tau
