"""The command `reproduce`."""

import argparse
import math
from pathlib import Path

from .. import experiments
from ..backend import startup
from ..utils import checks


def add_arguments(reproduce: argparse.ArgumentParser) -> None:
    titles = (f"  {name:13}{entry.title}" for name, entry in experiments.CATALOGUE.items())
    reproduce.epilog = "\n".join(["experiments:", *titles])
    reproduce.formatter_class = argparse.RawDescriptionHelpFormatter
    reproduce.add_argument("names", nargs="*", metavar="NAME", help="experiments (default: all)")
    reproduce.add_argument(
        "--out", type=Path, metavar="DIR", default="paper-results", help="(default: %(default)s)"
    )
    reproduce.add_argument("--full", action="store_true", help="use the paper's trial counts")
    reproduce.add_argument("--seed", type=int, default=0, help="(default: %(default)s)")
    reproduce.add_argument(
        "--round-trip-ns",
        type=float,
        metavar="NS",
        default=experiments.ROUND_TRIP_NS,
        help="the time of the optical loop that `optics` assumes (default: %(default)s)",
    )
    reproduce.add_argument("--quiet", action="store_true", help="show no progress")


def run(options: argparse.Namespace) -> None:
    names = [checks.choice("NAME", name, experiments.CATALOGUE) for name in options.names]
    checks.integer("seed", options.seed, 0)
    if not 0 < options.round_trip_ns < math.inf:
        raise ValueError(f"--round-trip-ns must be positive, but got {options.round_trip_ns}.")
    folder = options.out.expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    startup.start_quietly()
    for name in dict.fromkeys(names or experiments.CATALOGUE):
        findings = experiments.reproduce(
            name, folder, options.full, options.seed, not options.quiet, options.round_trip_ns
        )
        print(f"{name}: {experiments.CATALOGUE[name].title}", *findings, sep="\n  ", flush=True)
    print(f"Wrote a plot and a CSV file for each to {folder}")
