"""The LDPC decoder beside Sionna's in its faster mode, with 20 iterations on the same LLRs."""

import itertools
from collections.abc import Iterator

import numpy as np
from sionna.phy.fec import ldpc

from sionna_odemmse import LDPC5GDecoder
from sionna_odemmse.backend import ops

from .tables import Row
from .timing import compiled, side_by_side

# (k, n), and the deviation of BPSK's noise at which about a tenth of the codewords is lost.
CODES = {(100, 200): 0.78, (504, 1008): 0.85, (4000, 4800): 0.54, (8448, 16896): 0.885}
EASIER_DB = 1.5  # for the early stop, whose gain grows as the codewords converge sooner


def _row(code: tuple[int, int], count: int, rule: str, also_compiled: bool) -> Row:
    encoder, rng = ldpc.LDPC5GEncoder(*code), np.random.default_rng(0)
    bits = rng.integers(0, 2, (count, code[0])).astype(np.float32)
    x = 2 * ops.to_numpy(encoder(ops.as_tensor(bits))) - 1
    noise, deviation = rng.normal(size=x.shape), CODES[code] * (0.92 if rule == "minsum" else 1)
    llr, easy = (
        ops.as_tensor((2 * (x + each * noise) / each**2).astype(np.float32))
        for each in (deviation, deviation * 10 ** (-EASIER_DB / 20))
    )
    modes = ("graph", "xla") if also_compiled else ("graph",)
    functions = {mode: compiled(ldpc.LDPC5GDecoder(encoder, rule), mode) for mode in modes}
    functions["ours"] = compiled(LDPC5GDecoder(encoder, rule), "graph")
    functions["early"] = early = compiled(LDPC5GDecoder(encoder, rule, early_stop=True), "graph")
    functions["easy"] = lambda _: early(easy)
    found = side_by_side(functions, [llr])
    mode = min(modes, key=lambda x: found[x].seconds)
    peer, lost = found[mode], {name: (x.output != bits).any(1) for name, x in found.items()}
    return {
        **{"(k, n)": code, "codewords": count, "rule": rule, "Sionna's mode": mode},
        "Sionna [µs]": 1e6 * peer.seconds / count,
        "ours [µs]": 1e6 * found["ours"].seconds / count,
        "ratio": peer.seconds / found["ours"].seconds,
        "stopping early": peer.seconds / found["early"].seconds,
        f"the same, {EASIER_DB} dB higher": peer.seconds / found["easy"].seconds,
        "lost": int(lost[mode].sum()),
        "other verdicts": int(sum((lost[x] != lost[mode]).sum() for x in ("ours", "early"))),
    }


def against_sionna() -> Iterator[Row]:
    """The times are those of one codeword. `torch.compile` takes minutes, and so gets one cell."""
    cells = [*itertools.product(CODES, [64], ["boxplus-phi", "minsum"])]
    cells += [((504, 1008), 1000, "boxplus-phi"), ((504, 1008), 70, "boxplus")]
    cells += [((504, 1008), 70, "offset-minsum")]
    for cell in cells:
        yield _row(*cell, ops.NAME == "tensorflow" or cell == ((504, 1008), 64, "boxplus-phi"))


def small_batches() -> Iterator[Row]:
    """Fewer codewords than the lanes of one register, or of one for each thread."""
    for code, count in itertools.product([(504, 1008), (8448, 16896)], (1, 4, 16)):
        yield _row(code, count, "boxplus-phi", ops.NAME == "tensorflow")
