"""The launch of the decoder on NumPy arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..launching import compiler
from ..launching.threads import in_threads
from ..simd.lanes import BYTES
from . import Settings


def run(
    settings: Sequence[Any],
    edges: bytes,
    threads: int,
    llr: np.ndarray,
    state: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Decode `llr` [codewords, variables], from a `state` [codewords, edges] if one is given.

    `edges` holds an `edge_table`. Returns the decisions or posterior LLRs, and the new state if the
    settings ask for it.
    """
    chosen, table = Settings(*settings), np.frombuffer(edges, np.int32).reshape(3, -1)
    (codewords, variables), edge_count = llr.shape, table.shape[1]
    # The kernel checks no bound, and a graph may learn its shapes only as it runs.
    if variables <= table[0].max():
        raise ValueError(f"The code has {table[0].max() + 1} variables, but got {variables} LLRs.")
    if state is not None and state.shape != (codewords, edge_count):
        raise ValueError(
            f"`msg_v2c` must have {edge_count} messages for each of {codewords} codewords, but has "
            f"{state.shape[-1]} for each of {len(state)}. Pass the state that this decoder "
            "returned for the same batch."
        )
    arrays = {"llr": np.ascontiguousarray(llr), "table": table, "counter": np.zeros(1, np.int64)}
    if state is not None:
        arrays["state"] = np.ascontiguousarray(state, llr.dtype)
    sizes = {"result": variables} | ({"new_state": edge_count} if chosen.return_state else {})
    # Idle lanes write to one more row.
    arrays |= {name: np.empty((codewords + 1, size), llr.dtype) for name, size in sizes.items()}

    program, (layout,) = compiler.compiled_decoder(llr.dtype == np.float32)
    values = {"codewords": codewords, "variables": variables, "edges": edge_count}
    values |= chosen._asdict() | {name: x.ctypes.data for name, x in arrays.items()}
    record = np.array([tuple(values.get(x, 0) for x in layout.names or ())], layout)
    words = program(record, np.empty(2, np.int64)) // 8 + 1
    groups = -(-codewords * llr.itemsize // BYTES)

    def work(_: object) -> None:
        program(record, np.zeros(words, np.int64))

    in_threads(work, arrays, min(groups, threads))
    return [arrays[name][:codewords] for name in sizes]
