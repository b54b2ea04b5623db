"""Prints rows as they are measured."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sionna_odemmse.utils.files import csv_bytes, write_atomically

Row = dict[str, Any]


def report(name: str, rows: Iterable[Row], folder: Path) -> list[Row]:
    print(f"\n## {name}")
    done: list[Row] = []
    for row in rows:
        if not done or list(row) != list(done[-1]):
            print("\n| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        cells = (
            f"{x:.3g}" if isinstance(x, float) else str("" if x is None else x)
            for x in row.values()
        )
        print("| " + " | ".join(cells) + " |", flush=True)
        done.append(row)
        write_atomically(folder / f"{name}.csv", csv_bytes(done))
    return done
