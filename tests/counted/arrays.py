"""An array that counts real multiplications, and linear algebra that is written out on it."""

import collections

import numpy as np

counts, _now = collections.Counter(), ["per_channel"]


def part(name):
    """Book all that follows under this field of a `Cost`."""
    _now[0] = name


def _plain(x):
    if isinstance(x, list | tuple):
        return type(x)(map(_plain, x))
    return np.asarray(x) if isinstance(x, Counted) else x


def counted(x):
    return np.array(x).view(Counted) if isinstance(x, np.ndarray | np.number | float) else x


class Counted(np.ndarray):
    def __array_ufunc__(self, ufunc, method, *inputs, out=None, **options):
        inputs = _plain(inputs)
        result = getattr(ufunc, method)(*inputs, **options)
        parts = [1 + np.iscomplexobj(x) for x in inputs]
        if ufunc in (np.multiply, np.divide, np.matmul):
            assert method == "__call__" and (ufunc is not np.divide or parts[1] == 1)
            terms = np.shape(inputs[0])[-1] if ufunc is np.matmul else 1
            counts[_now[0]] += np.size(result) * terms * parts[0] * parts[1]
        else:  # Nothing may hide a product.
            assert ufunc not in (np.power, np.square, np.reciprocal, np.hypot)
            assert ufunc is not np.absolute or parts == [1]
        if out is not None:
            out[0][...] = result
        return counted(result) if out is None else out[0]

    def __array_function__(self, function, types, args, kwargs):
        assert function in (
            np.where, np.stack, np.concatenate, np.clip, np.diag, np.zeros_like, np.delete,
        )  # fmt: skip
        return counted(function(*_plain(args), **kwargs))

    def __getitem__(self, index):
        found = np.asarray(self)[index]
        return found.view(Counted) if isinstance(found, np.ndarray) else counted(found)


def run(method, y, h, no, **options):
    """A method's result and its counts."""
    counts.clear()
    part("per_channel")
    found = _plain(method(*map(counted, (y, h, float(no))), **options))
    return found, tuple(counts[x] for x in ("per_channel", "per_vector", "soft_output"))


def eye(n):
    return counted(np.eye(n))


def abs2(z):
    return z.real * z.real + z.imag * z.imag if z.dtype.kind == "c" else z * z


def lower_half(n, entries, diagonal):
    """The Hermitian matrix with `entries(i)` left of `diagonal(i)` in its row i."""
    values = [diagonal(i) for i in range(n)]
    rows = [entries(i) for i in range(n)]
    a = counted(np.zeros((n, n), rows[-1].dtype))
    for i, row in enumerate(rows):
        a[i, :i], a[:i, i], a[i, i] = row, row.conj(), values[i]
    return a


def gram(h):
    return lower_half(
        h.shape[1], lambda i: h[:, i].conj() @ h[:, :i], lambda i: abs2(h[:, i]).sum()
    )


def eliminated(a, k):
    """The pivot's reciprocal, its column over it, and the rest of a without row and column k."""
    inverse, column = 1 / a[k, k].real, np.delete(a[:, k], k)
    scaled, rest = column * inverse, np.delete(np.delete(a, k, 0), k, 1)

    def square(i):
        real = scaled[i].real * column[i].real
        return real + scaled[i].imag * column[i].imag if a.dtype.kind == "c" else real

    if len(rest):
        rest = rest - lower_half(len(rest), lambda i: scaled[i] * column[:i].conj(), square)
    return inverse, scaled, rest


def ldl(a):
    """L without its unit diagonal, and 1/D."""
    lower, inverse = np.zeros_like(a), np.zeros_like(a[0].real)
    for k in range(len(lower)):
        inverse[k], lower[k + 1 :, k], a = eliminated(a, 0)
    return lower, inverse


def solve(factors, b):
    (lower, inverse), x = factors, b.copy()
    for i in range(len(x)):
        x[i] -= lower[i, :i] @ x[:i]
    x = x * inverse
    for i in reversed(range(len(x))):
        x[i] -= lower[i + 1 :, i].conj() @ x[i + 1 :]
    return x


def inverse_factor(lower):
    """L⁻¹ without its unit diagonal."""
    root = np.zeros_like(lower)
    for i in range(len(root)):
        for j in range(i):
            root[i, j] = -lower[i, j] - lower[i, j + 1 : i] @ root[j + 1 : i, j]
    return root


def inverse_diagonal(factors):
    root, inverse = inverse_factor(factors[0]), factors[1]
    below = [abs2(root[j + 1 :, j]) @ inverse[j + 1 :] for j in range(len(root))]
    return inverse + np.stack(below)


def eigh(a, vectors=True):
    """By Householder's reflections, and implicit QR steps down to single precision's ε."""
    n, a, reflections = len(a), a.copy(), []
    d, e = np.zeros_like(a[0].real), np.zeros_like(a[0])
    for k in range(n - 1):
        d[k], v, a = a[0, 0].real, a[1:, 0].copy(), a[1:, 1:]
        e[k] = v[0]
        if len(v) > 1:
            e[k] = -v[0] * np.sqrt(abs2(v).sum() / abs2(v[0]))
            v[0] -= e[k]
            v = v * np.sqrt(2 / abs2(v).sum())
            w = a @ v
            w = w - v * ((v.conj() @ w).real / 2)
            a = a - lower_half(
                len(v),
                lambda i, v=v, w=w: v[i] * w[:i].conj() + w[i] * v[:i].conj(),
                lambda i, v=v, w=w: 2 * (v[i].real * w[i].real + v[i].imag * w[i].imag),
            )
            reflections.append(v)
    d[-1], sizes, q = a[0, 0].real, np.sqrt(abs2(e)), eye(n) + 0j
    if vectors:  # The phases make the tridiagonal matrix real.
        for k in range(n - 1):
            q[k + 1, k + 1] = q[k, k] * (e[k] / sizes[k])
        for v in reversed(reflections):
            corner = q[-len(v) :, -len(v) :]
            corner -= v[:, None] * (v.conj() @ corner)
    e, last = sizes, n - 1
    while last > 0:
        if abs(float(e[last - 1])) <= 1.2e-7 * abs(float(d[last - 1] + d[last])):
            last -= 1
            continue
        half, square = (d[last - 1] - d[last]) / 2, abs2(e[last - 1])
        x = d[0] - d[last] + square / (half + np.copysign(np.sqrt(abs2(half) + square), half))
        z = e[0]
        for k in range(last):
            r = np.sqrt(x * x + z * z)
            c, s = x / r, z / r
            if k:
                e[k - 1] = r
            ce = c * e[k]
            t = s * (d[k + 1] - d[k]) + ce + ce
            moved = s * t
            d[k], d[k + 1], e[k] = d[k] + moved, d[k + 1] - moved, c * t - e[k]
            if k < last - 1:
                x, z, e[k + 1] = e[k], s * e[k + 1], c * e[k + 1]
            if vectors:
                q[:, k], q[:, k + 1] = c * q[:, k] + s * q[:, k + 1], c * q[:, k + 1] - s * q[:, k]
    return d, q
