"""What a detector costs in real multiplications, and the counts of the usual building blocks.

A product of two complex numbers is four, and one of a real and a complex number is two. A division
counts as a product. Roots, exponentials and logarithms come from tables, and are free like sums.
"""

from typing import NamedTuple

from ..utils import checks


class Cost(NamedTuple):
    """The real multiplications of a detector, as its method `cost` returns them.

    Parameters
    ----------
    per_channel : int
        The work on a channel, which all the vectors on it share.
    per_vector : int
        The work on each received vector.
    soft_output : int
        What the gain and the error variance add for a channel, if a decoder needs them.

    Examples
    --------
    >>> from sionna_odemmse import Cost
    >>> Cost(per_channel=1000, per_vector=50, soft_output=200).mean(vectors=100, coded=True)
    62.0
    """

    per_channel: float
    per_vector: float
    soft_output: float = 0

    def mean(self, vectors: int = 1, coded: bool = False) -> float:
        """The multiplications for one vector, with the channel's part shared out.

        Parameters
        ----------
        vectors : int
            The vectors on each channel.
        coded : bool
            Whether the soft output counts.

        Returns
        -------
        float
            The mean for a vector.
        """
        shared = self.per_channel + checks.flag("coded", coded) * self.soft_output
        return self.per_vector + shared / checks.integer("vectors", vectors)


class UnknownCost(ValueError):
    """A detector cannot tell its cost from what it was given."""


def with_normal_equations(own: Cost, n: int, m: int) -> Cost:
    """A method's `own` cost, with that of the Hermitian G and of b."""
    return Cost(own.per_channel + 2 * n * n * m, own.per_vector + 4 * n * m, own.soft_output)


def direct_solve(n: int) -> Cost:
    """Cholesky's method as LDLᴴ, with the inverse's diagonal for the soft output."""
    triples = 2 * n * (n - 1) * (n - 2) / 3
    return Cost(triples + 2 * n * n - n, 4 * n * n - 2 * n, triples + 1.5 * n * n + n / 2)


def matched_filter(n: int, m: int) -> Cost:
    """The matched filter, which needs all of G only for its soft output."""
    return Cost(2 * n * m + n, 4 * n * m + 2 * n, 2 * n * (n - 1) * m + n * n + n)


def eigenvalues(n: int, vectors: bool = False) -> float:
    """Householder's reduction of a Hermitian matrix and the QR method, with or without `vectors`.

    In single precision, an eigenvalue takes about 1.8 QR steps, each over the rows that are left.
    """
    reflections = sum(8 * size**2 for size in range(2, n))
    rotations = 0.9 * n * n if n > 2 else n - 1
    return (
        reflections + 12 * rotations + 3 * n * (n - 1) + vectors * (reflections + 8 * n * rotations)
    )


def certain_bounds(n: int) -> float:
    """The two Hermitian products by which `solvers.bounds.certain` bounds the eigenvalues."""
    return 4 * n**3 + 2 * n * n


def denoiser(kind: str, bits: int) -> float:
    """A symbol's posterior mean and variance, one axis at a time unless the points are custom."""
    if kind == "custom":
        return 6 * 2**bits + 6
    axes = 2 if kind == "qam" else 1
    return axes * (4 * 2 ** (bits // axes) + 3) + 1
