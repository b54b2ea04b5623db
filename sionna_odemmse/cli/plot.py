"""The command `plot`."""

import argparse

from ..sweeps.reporting.results import load_sweep
from .sweep import value_of


def add_arguments(plot: argparse.ArgumentParser) -> None:
    plot.add_argument("folder", help="the sweep's folder")
    plot.add_argument("file", help="the figure to write: .pdf, .svg or .png")
    plot.add_argument(
        "--x", metavar="COLUMN", help="ebno_db, multiplications or the varied setting"
    )
    plot.add_argument(
        "--y",
        metavar="COLUMN",
        help="a rate or throughput, or ebno_db or gap_db at a target (default: ber; bler if coded)",
    )
    plot.add_argument(
        "--where",
        action="extend",
        nargs="+",
        default=[],
        metavar="COLUMN=VALUE",
        help="draw only these rows, as in ebno_db=4 detector=lmmse detector=list",
    )
    plot.add_argument("--target-rate", type=float, metavar="RATE", help="that target")


def run(options: argparse.Namespace) -> None:
    try:
        result = load_sweep(options.folder)
    except FileNotFoundError as error:
        raise ValueError(error) from error
    where: dict[str, list] = {}
    for name, _, word in (x.partition("=") for x in options.where):
        is_text = any(row.get(name) == word for row in result.rows())
        where.setdefault(name, []).append(word if is_text else value_of(name, word))
    result.plot(options.file, options.x, options.y, where=where, target=options.target_rate)
    print(f"Wrote {options.file}")
