"""Prints each measurement as a Markdown table, and saves it."""

import argparse
import importlib
import os
import platform
from pathlib import Path

from sionna_odemmse import _quiet

PARTS = {
    "speed": "speed.against_sionna",
    "others": "speed.other_detectors",
    "hard": "speed.hard_channels",
    "link": "speed.whole_link",
    "scaling": "speed.scaling",
    "iterations": "speed.iterations",
    "ser": "accuracy.error_rates",
    "calibration": "accuracy.calibration",
    "coded": "coded.flat_fading",
    "ofdm": "coded.ofdm",
    "learning": "learning.gains",
}
DEFAULT = ("speed", "others", "hard", "link", "scaling", "iterations")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    text = f"any of {', '.join(PARTS)} (default: {' '.join(DEFAULT)})"
    parser.add_argument("parts", nargs="*", metavar="PART", help=text)
    parser.add_argument("--out", type=Path, default="benchmark-results", metavar="DIR")
    options = parser.parse_args()
    for part in set(options.parts) - set(PARTS):
        parser.error(f"PART must be one of {', '.join(PARTS)}, but got {part!r}")
    options.out.mkdir(parents=True, exist_ok=True)
    _quiet.start_tensorflow()
    from sionna_odemmse.simulation.batches import versions

    from .tables import report

    print(f"{platform.machine()}, {os.cpu_count()} cores, {versions()}")
    for part in options.parts or DEFAULT:
        module, function = PARTS[part].split(".")
        measure = getattr(importlib.import_module(f"benchmarks.{module}"), function)
        rows = report(part, measure(), options.out)
        if part == "speed":
            importlib.import_module("benchmarks.speed").plot(rows, options.out / "speed.png")


if __name__ == "__main__":
    main()
