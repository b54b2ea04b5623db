"""The check that a 5G LDPC code's punctured bits can be recovered. It loads no framework.

The first 2Z information bits are never sent. Belief propagation learns such a bit only from a check
whose other bits it knows, so without noise it is erasure decoding. The sections are those of
3GPP TS 38.212.
"""

import functools
from importlib import resources

import numpy as np

DECODER_ITERATIONS = 20
_SETS = (2, 3, 5, 7, 9, 11, 13, 15)  # each lifting size Z is one of these times a power of 2


def base_graph(information: int, length: int) -> int:
    """The number of a code's base graph, by section 7.2.2."""
    rate = information / length
    return 2 if information <= 292 or (information <= 3824 and rate <= 0.67) or rate <= 0.25 else 1


def _lifting(information: int, graph: int) -> tuple[int, int]:
    """The lifting size Z and the index of its set, by section 5.2.2."""
    used = ((640, 10), (560, 9), (192, 8), (0, 6))
    columns = 22 if graph == 1 else next(count for above, count in used if information > above)
    sizes = ((odd << power, index) for index, odd in enumerate(_SETS) for power in range(8))
    return min(size for size in sizes if size[0] * columns >= information)


@functools.cache
def _entries(graph: int) -> np.ndarray:
    """Sionna's copy of a base graph: each entry's row, its column, and a shift for each set."""
    file = resources.files("sionna") / f"phy/fec/ldpc/codes/5G_bg{graph}.csv"
    table = np.genfromtxt(file.read_text("utf-8").splitlines()[2:], delimiter=";")
    table[:, 0] = np.fmax.accumulate(table[:, 0])  # a row's number stands at its first entry alone
    return table.astype(int)


def lost_bits(information: int, length: int) -> int:
    """The number of information bits that the decoder cannot know, even without noise."""
    graph = base_graph(information, length)
    (z, index), entries = _lifting(information, graph), _entries(graph)
    checks = (entries[:, :1] * z + np.arange(z)).ravel()
    bits = (entries[:, 1:2] * z + (entries[:, 2 + index, None] + np.arange(z)) % z).ravel()
    first_parity = (22 if graph == 1 else 10) * z
    unknown = np.ones(bits.max() + 1, bool)
    unknown[2 * z : first_parity + 2 * z + length - information] = False
    for _ in range(DECODER_ITERATIONS):
        solved = np.bincount(checks, unknown[bits]) == 1
        unknown[bits[solved[checks]]] = False
    return int(unknown[:information].sum())
