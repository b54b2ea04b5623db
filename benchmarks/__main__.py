"""Prints each measurement as a Markdown table, and saves it."""

import argparse
import importlib
import os
import platform
from pathlib import Path

from sionna_odemmse.backend import startup

PARTS = {
    "grid": "grid.against_sionna",
    "qpsk": "grid.with_qpsk",
    "neighbours": "grid.neighbours",
    "optics": "optics.against_sionna",
    "optics-scaling": "optics.scaling",
    "pusch": "speed.pusch",
    "shared": "speed.shared",
    "equalized": "speed.equalized",
    "xla": "speed.under_xla",
    "link": "speed.whole_link",
    "decoder": "decoding.against_sionna",
    "decoder-losses": "decoding.small_batches",
    "sweeps": "studies.sweeps",
    "uplink": "studies.uplinks",
    "pusch-study": "studies.pusch_study",
    "iterations": "speed.iterations",
    "training": "training.against_sionna",
    "training-neighbours": "training.neighbours",
    "training-ep": "training.with_ep",
    "operations": "devices.operations",
    "device": "devices.against_the_cpu",
    "drops": "drops.gain",
    "drops-ebno": "drops.required_ebno",
    "first": "footprint.first_calls",
    "scaling": "footprint.scaling",
    "honesty": "nonlinear.honesty",
    "ep": "nonlinear.against_ep",
    "unseen": "nonlinear.unseen",
    "ep-speed": "nonlinear.speed_against_ep",
    "priors": "nonlinear.with_priors",
    "list": "lists.quality",
    "list-speed": "lists.speed",
    "list-coded": "lists.coded",
    "modulations": "modulations.quality",
    "modulations-speed": "modulations.speed",
    "impairments": "robustness.uncoded",
    "impairments-coded": "robustness.with_code",
    "impairments-pusch": "robustness.in_pusch",
    "spread": "robustness.against_double",
    "singular": "rounding.against_double",
    "singular-speed": "rounding.speed",
    "tracing": "rounding.tracing",
    "frontier": "nonlinear.frontier",
    "curves": "accuracy.curves",
    "passes": "crossings.passes",
    "feedback": "feedback.priors",
    "ser": "accuracy.error_rates",
    "calibration": "accuracy.calibration",
    "baselines": "baselines.quality",
    "probes": "baselines.probes",
    "diagonal": "baselines.diagonal",
    "large": "baselines.large_systems",
    "coded": "coded.flat_fading",
    "coded-oamp": "coded.flat_fading_oamp",
    "ofdm": "coded.ofdm",
    "ofdm-oamp": "coded.ofdm_oamp",
    "learning": "learning.gains",
}
DEFAULT = ("grid", "neighbours", "pusch", "shared", "equalized", "xla", "link", "first", "scaling")
DEFAULT += ("decoder", "uplink")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    text = f"any of {', '.join(PARTS)} (default: {' '.join(DEFAULT)})"
    parser.add_argument("parts", nargs="*", metavar="PART", help=text)
    parser.add_argument("--out", type=Path, default="benchmark-results", metavar="DIR")
    options = parser.parse_args()
    for part in set(options.parts) - set(PARTS):
        parser.error(f"PART must be one of {', '.join(PARTS)}, but got {part!r}")
    options.out.mkdir(parents=True, exist_ok=True)
    startup.start_quietly()
    from sionna_odemmse.sweeps.running.batches import versions

    from . import grid, nonlinear, training
    from .tables import report

    print(f"{platform.machine()}, {os.cpu_count()} cores, {versions()}")
    for part in options.parts or DEFAULT:
        module, function = PARTS[part].split(".")
        measure = getattr(importlib.import_module(f"benchmarks.{module}"), function)
        if part == "curves":
            measure().plot(options.out / "error-rates.png")
            continue
        rows = report(part, measure(), options.out)
        if part in ("grid", "qpsk"):
            report(f"{part}-summary", grid.summary(rows), options.out)
        if part == "training":
            report("training-summary", training.summary(rows), options.out)
        if part == "grid":
            grid.plot(rows, options.out / "speed.png")
        if part == "frontier":
            nonlinear.plot(rows, options.out / "frontier.png")


if __name__ == "__main__":
    main()
